// One block of threads relaxes one sample, from its first step to its last.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cuda/launch.h"

namespace memtorch {

constexpr int kWarp = 32, kMostThreads = 256, kMostWarps = kMostThreads / kWarp;
constexpr unsigned kWholeWarp = 0xFFFFFFFF;

// Where each block keeps the states and fields of its sample: in shared memory if they fit the
// 48 KB that every GPU grants, and otherwise in global memory.
struct Workspace {
  float* global;
  int64_t floats;

  __device__ float* mine() const {
    return global ? global + blockIdx.x * floats : shared_memory() + kMostWarps;
  }
};

// Launches kernel(workspace, arguments...), whose blocks must loop over the samples.
template <class Kernel, class... Arguments>
void launch_samples(Kernel kernel, int64_t samples, int64_t units, int64_t floats,
                    const Arguments&... arguments) {
  const bool fits = kMostWarps + floats <= 48 * 1024 / 4;
  const int blocks = std::min<int64_t>(samples, fits ? 65535 : 512);
  const int warps = std::min<int64_t>((units + kWarp - 1) / kWarp, kMostWarps);
  const std::shared_ptr<float> global = fits ? nullptr : allocate(blocks * floats);
  launch(kernel, blocks, warps * kWarp, kMostWarps + (fits ? floats : 0),
         Workspace{global.get(), floats}, arguments...);
}

// Calls body(unit) for this thread's share of the units, which is the same in every call.
template <class Body>
__device__ void for_my_units(int64_t units, Body body) {
  for (int64_t unit = threadIdx.x; unit < units; unit += blockDim.x) body(unit);
}

// out = weight * x, with a warp for each row so that its threads read side by side.
inline __device__ void multiply(const float* weight, int64_t rows, int64_t columns, const float* x,
                                float* out) {
  const int lane = threadIdx.x % kWarp;
  for (int64_t row = threadIdx.x / kWarp; row < rows; row += blockDim.x / kWarp) {
    float sum = 0;
    for (int64_t column = lane; column < columns; column += kWarp) {
      sum = fmaf(weight[row * columns + column], x[column], sum);
    }
    for (int gap = kWarp / 2; gap > 0; gap /= 2) sum += __shfl_xor_sync(kWholeWarp, sum, gap);
    if (lane == 0) out[row] = sum;
  }
}

// Both let NaN through, as the CPU's do.
inline __device__ float clamp(float x, float low, float high) {
  return x < low ? low : x > high ? high : x;
}
inline __device__ float worse(float a, float b) { return a > b || a != a ? a : b; }

// The largest of the threads' values, for all of them. It is a barrier too.
inline __device__ float largest_in_block(float value) {
  float* by_warp = shared_memory();
  for (int gap = kWarp / 2; gap > 0; gap /= 2) {
    value = worse(value, __shfl_xor_sync(kWholeWarp, value, gap));
  }
  if (threadIdx.x % kWarp == 0) by_warp[threadIdx.x / kWarp] = value;
  __syncthreads();
  for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp) value = worse(value, by_warp[warp]);
  __syncthreads();
  return value;
}

}  // namespace memtorch
