// Blocks, threads, barriers and shuffles on one CPU thread.
//
// Each CUDA thread is a coroutine. A warp runs as far as it can before the next one starts, and the
// order is reversed in every other block, so a missing barrier gives a wrong result, every time.
// Memory that a kernel has not written holds NaN.
#include <ucontext.h>

#include <memory>
#include <vector>

#include "cuda/launch.h"

namespace memtorch {

Index threadIdx, blockIdx, blockDim, gridDim;

namespace {

constexpr int kWarp = 32, kStack = 256 * 1024, kGuard = 64;
constexpr float kUntouched = 12345;

enum class Waits { kNo, kForWarp, kForBlock, kForEver };

struct Thread {
  ucontext_t context;
  std::unique_ptr<char[]> stack{new char[kStack]};
  Waits waits;
  float offered, received;
  int gap;
};

std::vector<Thread> threads(1024);
std::vector<float> shared;
ucontext_t scheduler;
const std::function<void()>* body;

void wait(Waits reason) {
  threads[threadIdx.x].waits = reason;
  swapcontext(&threads[threadIdx.x].context, &scheduler);
}

void require(bool condition, const char* rule) {
  if (!condition) throw std::logic_error(rule);
}

bool all_wait(int first, int count, Waits reason) {
  for (int t = first; t < first + count; ++t) {
    if (threads[t].waits != reason) return false;
  }
  return true;
}

// Until its threads are at the block's barrier, or have ended.
void run_warp(int first, bool backwards) {
  while (true) {
    for (int lane = 0; lane < kWarp; ++lane) {
      Thread& thread = threads[threadIdx.x = first + (backwards ? kWarp - 1 - lane : lane)];
      swapcontext(&scheduler, &thread.context);
    }
    require(all_wait(first, kWarp, threads[first].waits), "a warp must not part at a barrier");
    if (threads[first].waits != Waits::kForWarp) return;
    for (int t = first; t < first + kWarp; ++t) {
      threads[t].received = threads[t ^ threads[t].gap].offered;
    }
  }
}

void run_block(int count, bool backwards) {
  for (int t = 0; t < count; ++t) {
    getcontext(&threads[t].context);
    threads[t].context.uc_stack = {threads[t].stack.get(), 0, kStack};
    makecontext(&threads[t].context, [] { (*body)(), wait(Waits::kForEver); }, 0);
  }
  do {
    for (int first = 0; first < count; first += kWarp) {
      run_warp(backwards ? count - kWarp - first : first, backwards);
    }
    require(all_wait(0, count, threads[0].waits), "every thread must reach a barrier");
  } while (threads[0].waits == Waits::kForBlock);
}

}  // namespace

void __syncthreads() { wait(Waits::kForBlock); }

float __shfl_xor_sync(unsigned, float value, int gap) {
  threads[threadIdx.x].offered = value, threads[threadIdx.x].gap = gap;
  wait(Waits::kForWarp);
  return threads[threadIdx.x].received;
}

float* shared_memory() { return shared.data(); }

void emulate(int blocks, int count, size_t shared_floats, const std::function<void()>& thread) {
  require(blocks > 0 && count > 0 && count <= 1024 && count % kWarp == 0, "a bad launch");
  require(shared_floats * sizeof(float) <= 48 * 1024, "too much shared memory");
  gridDim.x = blocks, blockDim.x = count, body = &thread;
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
    shared.assign(shared_floats, NAN);
    shared.resize(shared_floats + kGuard, kUntouched);
    run_block(count, blockIdx.x % 2);
    for (int i = 0; i < kGuard; ++i) {
      require(shared[shared_floats + i] == kUntouched, "a write past the shared memory");
    }
  }
}

std::shared_ptr<float> allocate(int64_t count) {
  const auto floats = std::make_shared<std::vector<float>>(count, NAN);
  return {floats, floats->data()};
}

}  // namespace memtorch
