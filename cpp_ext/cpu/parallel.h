#pragma once

#include <cstdint>
#include <functional>

namespace memtorch {

using Shares = std::function<void(int64_t begin, int64_t end)>;

// Runs the body over shares of [0, count), on torch's threads unless the machine is too busy.
// Kernels cut their work into tasks without regard to the number of threads, so results never
// depend on it.
void parallel_for(int64_t count, const Shares& body);

// The same, whatever the machine is doing. The bindings define it.
void run_on_threads(int64_t count, const Shares& body);

constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

}  // namespace memtorch
