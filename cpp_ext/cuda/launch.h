// All that the kernels take from the CUDA runtime. The tests put an emulator in this file's place.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>

#include "cuda/library.h"

namespace memtorch {

// As many floats as the launch asked for.
inline __device__ float* shared_memory() {
  extern __shared__ float memory[];
  return memory;
}

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), int blocks, int threads, size_t shared_floats,
            const Arguments&... arguments) {
  const auto stream = static_cast<cudaStream_t>(current_stream());
  kernel<<<blocks, threads, shared_floats * sizeof(float), stream>>>(arguments...);
  if (const cudaError_t error = cudaGetLastError()) {
    throw std::runtime_error(cudaGetErrorString(error));
  }
}

}  // namespace memtorch
