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

// Calls visit(task) for each of [0, count), going the other way on each call with the same `back`.
// A thread then starts on the tasks whose memory is still in its cache.
void to_and_fro(int64_t count, bool& back, auto visit) {
  back = !back;
  parallel_for(count, [&](int64_t begin, int64_t end) {
    for (int64_t n = begin; n < end; ++n) visit(back ? begin + end - 1 - n : n);
  });
}

constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

}  // namespace memtorch
