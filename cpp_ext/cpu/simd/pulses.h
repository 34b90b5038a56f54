// The commonest case of common/pair.h for a vector of pairs: the devices are linear and noiseless,
// and the controller has no saturation to recover from.
#pragma once

#include "common/pair.h"
#include "cpu/simd.h"
#include "cpu/simd/doubles.h"

namespace memtorch {
namespace {

inline Doubles rounded(const Doubles& v) { return v + 0x1.8p52 - 0x1.8p52; }

// The sums are small enough to be exact as floats.
inline Floats deviates(uint64_t key, Bits index) {
  return __builtin_convertvector(reinterpret_cast<Ints>(normal_sum(key, index)), Floats);
}

// One device of each pair in a vector.
template <bool kSpread>
struct Devices {
  Devices(const Write& w, const PulseSettings& s, Bits index) : usual(~Ints{}) {
    const auto trait = [&](double nominal, double spread, Trait which) {
      if (!kSpread) return Doubles(nominal);
      const Doubles factor =
          1 + spread * (widened(deviates(w.traits.of[which], index)) * kNormalScale);
      usual &= narrowed(factor) > 0.11f;  // the full model cuts off at 0.1
      return nominal * factor;
    };
    low = trait(s.g_min, s.g_min_spread, kLow);
    high = trait(s.g_max, s.g_max_spread, kHigh);
    const Doubles steps = rounded(s.steps / trait(1, s.step_spread, kStep));
    per_siemens = steps / (high - low), per_step = 1 / steps;
    usual &= (narrowed(high - low) > float(0.11 * (s.g_max - s.g_min))) & (narrowed(steps) >= 1);
  }

  Floats pulsed(Floats g, Floats pulses, bool whole) const {
    Doubles level = (widened(g) - low) * per_siemens + widened(pulses);
    level = (whole ? rounded(level) : level) * per_step;
    return clamp(narrowed(low * (1 - level) + high * level), narrowed(low), narrowed(high));
  }

  // Whether the pulses, of `siemens` in all on a nominal device, stay clear of the end of the
  // range.
  Ints has_room(Floats g, Floats pulses, Floats siemens) const {
    return (pulses > 0 ? narrowed(high) - g : g - narrowed(low)) > siemens + 1e-5f * narrowed(high);
  }

  Doubles low, high, per_siemens, per_step;
  Ints usual;
};

template <bool kSpread>
[[gnu::flatten]] int64_t pulse_run(const Write& w, const PairRun& run, uint32_t* left) {
  const PulseSettings& s = w.settings;
  const uint64_t sides = side_key(w, kRequested);
  const float device_step = w.device_step, gain = s.gain;
  const bool both = s.both, draws_side = !both && !s.single, recover = s.recover,
             whole = s.whole_pulses;
  const Devices<false> nominal(w, s, Bits{});
  const auto devices = [&](Bits index) -> decltype(auto) {
    if constexpr (kSpread) {
      return Devices<true>(w, s, index);
    } else {
      return (nominal);  // by reference
    }
  };
  uint32_t* next = left;
  for (int64_t at = run.begin / kLanes * kLanes; at < run.end; at += kLanes) {
    const Floats steps = load(run.steps + at), size = reinterpret_cast<Floats>(magnitude(steps));
    Bits pairs = (lane_numbers() + uint32_t(at)) * run.stride + run.first;
    if (run.indices) __builtin_memcpy(&pairs, run.indices + at, sizeof pairs);
    const Ints second =
        draws_side ? reinterpret_cast<Ints>(random_bits(sides, pairs)) >> 31 : Ints{};
    const Bits index = 2 * pairs + (reinterpret_cast<Bits>(second) & 1);
    const Floats positive = load(run.g_pos + at), negative = load(run.g_neg + at);
    const Floats g = second ? negative : positive, pulses = second ? -steps : steps;
    Floats partner_g = second ? positive : negative;

    const auto& chosen = devices(index);
    Ints moves = (size > 0) & (size <= float(2 * s.steps)) & chosen.usual;
    if (recover || both) {
      const auto& partner = devices(index ^ 1);
      moves &= partner.usual;
      if (recover) {
        moves &= chosen.has_room(g, pulses, size * device_step) &
                 partner.has_room(partner_g, -pulses, Floats{});
      }
      if (both) partner_g = moves ? partner.pulsed(partner_g, -pulses, whole) : partner_g;
    }
    const Floats moved = moves ? chosen.pulsed(g, pulses, whole) : g;
    const Floats g_pos = second ? partner_g : moved, g_neg = second ? moved : partner_g;
    store(run.g_pos + at, g_pos);
    store(run.g_neg + at, g_neg);
    store(run.weights + at, gain * (g_pos - g_neg));

    Ints sent = __builtin_convertvector(moves ? size : Floats{}, Ints);
    sent -= moves & (__builtin_convertvector(sent, Floats) < size);  // rounds up: true is -1
    each<2>([&](int side) {
      Ints counts;
      __builtin_memcpy(&counts, run.pulses[side] + at, sizeof counts);
      counts += both ? sent : sent & (side ? second : ~second);
      __builtin_memcpy(run.pulses[side] + at, &counts, sizeof counts);
    });
    for (uint32_t lanes = lanes_above(magnitude(steps) & ~moves, Ints{}); lanes;
         lanes &= lanes - 1) {
      *next++ = at + __builtin_ctz(lanes);
    }
  }
  return next - left;
}

int64_t pulse_linearly(const Write& w, const PairRun& run, uint32_t* left) {
  const PulseSettings& s = w.settings;
  const bool spread = s.g_min_spread || s.g_max_spread || s.step_spread;
  return spread ? pulse_run<true>(w, run, left) : pulse_run<false>(w, run, left);
}

}  // namespace
}  // namespace memtorch
