// Turns an op's arguments into update schemes.
#pragma once

#include "bindings/arguments.h"
#include "cpu/programming/schemes.h"

namespace memtorch::bindings {

// From `joined()` of crossbars that all have a scheme: any fast arrays follow them.
inline std::vector<Scheme> schemes(const Tensors& tensors, const Numbers& settings,
                                   const Shape& counters, const Tensors& state,
                                   const Numbers& numbers, const std::vector<Shape>& shapes) {
  constexpr size_t kFields = sizeof(SchemeSettings) / sizeof(double);
  STD_TORCH_CHECK(numbers.size() == kFields * shapes.size(), "each crossbar must have a scheme");
  std::vector<Scheme> found(shapes.size());
  std::vector<Shape> all = shapes;
  size_t own = 0;
  for (size_t n = 0; n < shapes.size(); ++n) {
    const auto first = numbers.begin() + n * kFields;
    const auto& s = found[n].settings = unpack<SchemeSettings>({first, first + kFields}, "scheme");
    if (s.transfers()) all.push_back(shapes[n]);
    own += s.transfers() + (s.values() > 0);
  }
  STD_TORCH_CHECK(state.size() == own, "the schemes must have ", own, " tensors");
  const std::vector<Crossbar> arrays = crossbars(tensors, settings, counters, all);

  for (size_t n = 0, fast = shapes.size(), next = 0; n < shapes.size(); ++n) {
    Scheme& scheme = found[n];
    const SchemeSettings& s = scheme.settings;
    scheme.array = arrays[n], scheme.fast = arrays[s.transfers() ? fast++ : n];
    STD_TORCH_CHECK(s.slots >= 1 && s.slots <= 31 && s.sides >= 0 && s.sides <= 3 &&
                        s.fast_rate > 0 && s.fast_burst >= 1 && s.fast_burst <= 65536 &&
                        s.burst >= 1 && s.burst <= 65536 && s.most_steps >= 1 &&
                        scheme.fast.writes < uint64_t{1} << 33 && !scheme.array.ideal() &&
                        !scheme.fast.ideal(),
                    "scheme must be within its ranges");
    Shape stacked = shapes[n];
    stacked.insert(stacked.begin(), s.values());
    if (s.transfers()) scheme.size = pointer(state[next++], {}, "size");
    if (s.values()) scheme.memory = pointer(state[next++], stacked, "memory");
  }
  return found;
}

}  // namespace memtorch::bindings
