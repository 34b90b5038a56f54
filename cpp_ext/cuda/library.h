// What the CUDA kernels take from torch, for the current device.
#pragma once

#include <cstdint>
#include <memory>

namespace memtorch {

void* current_stream();

// Uninitialised floats, which may be released as soon as their kernel is on the current stream.
std::shared_ptr<float> allocate(int64_t count);

}  // namespace memtorch
