#pragma once

#include <cstdint>
#include <functional>

namespace memtorch {

// Runs body(begin, end) over shares of [0, count) on torch's threads. The bindings define it.
// Kernels cut their work into tasks without regard to the number of threads, so results never
// depend on it.
void parallel_for(int64_t count, const std::function<void(int64_t, int64_t)>& body);

constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

}  // namespace memtorch
