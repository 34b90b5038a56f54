// Pulse programming, with a thread for each pair.
#include <cfloat>

#include "common/crossbar.h"
#include "cuda/launch.h"

namespace memtorch {
namespace {

constexpr int kThreads = 128;

__device__ bool is_finite(float x) { return fabsf(x) <= FLT_MAX; }

__global__ void __launch_bounds__(kThreads)
    add_exactly(const __grid_constant__ Crossbar c, const float* request) {
  const uint32_t index = blockIdx.x * blockDim.x + threadIdx.x;
  if (index < c.pairs && is_finite(request[index])) {
    c.hold_exactly(index, c.read(index) + request[index]);
  }
}

__global__ void __launch_bounds__(kThreads)
    send_pulses(const __grid_constant__ Crossbar c, const __grid_constant__ Write write,
                const float* request) {
  const uint32_t index = blockIdx.x * blockDim.x + threadIdx.x;
  if (index >= c.pairs) return;
  const float pending = request[index] + (write.remembers ? c.remainder[index] : 0);
  const float gate = write.gate * (write.random_gate ? uniform(write.rounding_key, index) : 1);
  if (fabsf(pending) <= gate) {
    if (write.remembers) c.remainder[index] = pending;
  } else {
    c.remainder[index] = is_finite(pending) ? program_pair(c, write, index, index, pending) : 0;
  }
}

}  // namespace

void program(const Crossbar& c, const float* request) {
  const int blocks = (c.pairs + kThreads - 1) / kThreads;
  if (c.ideal()) return launch(add_exactly, blocks, kThreads, 0, c, request);
  launch(send_pulses, blocks, kThreads, 0, c, begin_write(c.settings, c.seed, c.writes), request);
}

}  // namespace memtorch
