// Stands in for cpp_ext/cuda/launch.h, so that a C++ compiler builds the kernels for the CPU.
#pragma once

#include <cmath>
#include <functional>
#include <stdexcept>

#include "cuda/library.h"

#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(threads)

namespace memtorch {

struct Index {
  unsigned x;
};
extern Index threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads();
float __shfl_xor_sync(unsigned lanes, float value, int gap);
float* shared_memory();

void emulate(int blocks, int threads, size_t shared_floats, const std::function<void()>& thread);

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), int blocks, int threads, size_t shared_floats,
            const Arguments&... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "a launch carries at most 4 KB");
  emulate(blocks, threads, shared_floats, [&] { kernel(arguments...); });
}

}  // namespace memtorch
