// The nodes of a resistive network.
#pragma once

#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

void move_nodes(const float* current, const float* resistance, int64_t nodes, float* volts,
                float& change) {
  const Floats open = splat(__builtin_inff());
  Ints largest{};
  for (int64_t at = 0; at < nodes; at += kLanes) {
    const Ints positive = lane_numbers() + uint32_t(at) < uint32_t((nodes + 1) / 2);
    const Floats mean = load(current + at) * load(resistance + at);
    const Floats after = clamp(mean, positive ? Floats{} : -open, positive ? open : Floats{});
    largest = maximum(largest, magnitude(after - load(volts + at)));
    store(volts + at, after);
  }
  raise_to(change, largest);
}

void rectify(float* panel, int64_t rows, float* sums) {
  Floats totals[kPanel / kLanes] = {};
  for (float* row = panel; row < panel + rows * kPanel; row += kPanel) {
    for (int v = 0; v < kPanel / kLanes; ++v) {
      const Floats g = clamp(load(row + v * kLanes), Floats{}, splat(__builtin_inff()));
      store(row + v * kLanes, g);
      totals[v] += g;
    }
  }
  for (int v = 0; v < kPanel / kLanes; ++v) store(sums + v * kLanes, totals[v]);
}

}  // namespace
}  // namespace memtorch
