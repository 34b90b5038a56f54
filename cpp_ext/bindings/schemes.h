// Turns an op's arguments into update schemes.
#pragma once

#include "bindings/arguments.h"
#include "cpu/programming/schemes.h"

namespace memtorch::bindings {

inline void check_trains(const Crossbar& c, double slots, double sides, double burst) {
  STD_TORCH_CHECK(slots >= 1 && slots <= 31 && sides >= 0 && sides <= 3 && burst >= 1 &&
                      burst <= 65536 && !c.ideal(),
                  "scheme must be within its ranges");
}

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
    check_trains(scheme.array, s.slots, s.sides, s.burst);
    check_trains(scheme.fast, s.slots, s.sides, s.fast_burst);
    STD_TORCH_CHECK(s.fast_rate > 0 && s.most_steps >= 1 && scheme.fast.writes < uint64_t{1} << 33,
                    "scheme must be within its ranges");
    Shape stacked = shapes[n];
    stacked.insert(stacked.begin(), s.values());
    if (s.transfers()) scheme.size = pointer(state[next++], {}, "size");
    if (s.values()) scheme.memory = pointer(state[next++], stacked, "memory");
  }
  return found;
}

}  // namespace memtorch::bindings
