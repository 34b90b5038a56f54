// Turns an op's arguments into update schemes.
#pragma once

#include "bindings/arguments.h"
#include "cpu/schemes.h"

namespace memtorch::bindings {

// From `joined()` of crossbars that all have one kind of scheme: their fast arrays follow them.
inline std::vector<Scheme> schemes(const Tensors& tensors, const Numbers& settings,
                                   const Shape& counters, const Tensors& state,
                                   const Numbers& numbers, const std::vector<Shape>& shapes) {
  constexpr size_t kFields = sizeof(SchemeSettings) / sizeof(double);
  const size_t count = shapes.size();
  STD_TORCH_CHECK(numbers.size() == kFields * count, "each crossbar must have a scheme");
  const double kind = numbers[0];
  const size_t own = (kind >= kTikiTaka) + (kind >= kTikiTakaV2);
  STD_TORCH_CHECK(state.size() == own * count, "a scheme must have ", own, " tensors");
  std::vector<Shape> all = shapes;
  if (own) all.insert(all.end(), shapes.begin(), shapes.end());
  const std::vector<Crossbar> arrays = crossbars(tensors, settings, counters, all);

  std::vector<Scheme> found;
  for (size_t n = 0; n < count; ++n) {
    const auto first = numbers.begin() + n * kFields;
    const auto s = unpack<SchemeSettings>({first, first + kFields}, "scheme");
    Scheme scheme{s, arrays[n], arrays[own ? count + n : n], nullptr, nullptr};
    STD_TORCH_CHECK(s.kind == kind && kind == floor(clip(kind, kTrains, kAgad)) && s.slots >= 1 &&
                        s.slots <= 31 && s.sides >= 0 && s.sides <= 3 && s.refresh_every >= 1 &&
                        s.fast_rate > 0 && s.lines >= 1 && s.period >= 1 && s.fast_burst >= 1 &&
                        s.fast_burst <= 65536 && s.burst >= 1 && s.burst <= 65536 &&
                        s.most_steps >= 1 && scheme.fast.writes < uint64_t{1} << 33 &&
                        !scheme.array.ideal() && !scheme.fast.ideal(),
                    "scheme must be within its ranges");
    Shape stacked = shapes[n];
    stacked.insert(stacked.begin(), kind == kAgad ? 3 : 1);
    if (own > 0) scheme.size = pointer(state[own * n], {}, "size");
    if (own > 1) scheme.memory = pointer(state[own * n + 1], stacked, "memory");
    found.push_back(scheme);
  }
  return found;
}

}  // namespace memtorch::bindings
