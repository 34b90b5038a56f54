// The random pulse trains of a crossbar's lines. pulse_trains.py defines them.
#pragma once

#include "common/random.h"
#include "common/settings.h"
#include "cpu/simd.h"
#include "cpu/simd/doubles.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

Extent extent(const float* values, int64_t count) {
  Ints largest{}, above{}, below{};
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats v = load_some(values + at, count - at);
    largest = maximum(largest, magnitude(v));
    above |= v > 0, below |= v < 0;
  }
  Extent found{0, (lanes_above(Ints{}, above) != 0) + (lanes_above(Ints{}, below) != 0)};
  raise_to(found.largest, largest);
  return found;
}

int64_t fire(const float* values, int64_t count, float scale, int slots, uint64_t key,
             uint32_t first_line, Firing* out) {
  Firing* next = out;
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats v = load_some(values + at, count - at);
    if (!lanes_above(magnitude(v), Ints{})) continue;
    const Floats chance = reinterpret_cast<Floats>(magnitude(v)) * scale;
    const Bits index = (lane_numbers() + uint32_t(first_line + at)) * 32;
    Ints fired{};
    for (int slot = 0; slot < slots; ++slot) {
      const Ints bits = reinterpret_cast<Ints>(random_bits(key, index + slot) >> 8);
      fired |= (__builtin_convertvector(bits, Floats) * kUniformScale < chance) & (1 << slot);
    }
    const Bits trains = reinterpret_cast<Bits>(fired) | (reinterpret_cast<Bits>(v) & kNegative);
    for (uint32_t lanes = lanes_above(fired, Ints{}); lanes; lanes &= lanes - 1) {
      const int lane = __builtin_ctz(lanes);
      *next++ = {uint32_t(at + lane), trains[lane]};
    }
  }
  return next - out;
}

using Half = Doubles::Half;

template <class Vector, class Element>
inline Vector fetch(const Element* from) {
  Vector v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

inline void put(double* to, Half v) { __builtin_memcpy(to, &v, sizeof v); }
inline Half at_least(Half x, Half least) { return x > least ? x : least; }

// To twelve digits, for abs(x) up to 20. It doubles the argument of a short series six times.
inline Half exp_minus_one(Half x) {
  const Half y = x * (1.0 / 64);
  Half series = Half{} + 1;
  each<9>([&](int n) { series = 1 + series * y * (1.0 / (10 - n)); });
  Half e = series * y;
  each<6>([&](int) { e *= e + 2; });
  return e;
}

void plan_bursts(const PulseSettings& s, const uint64_t* traits, int count, BurstPlan& plan) {
  const double spreads[] = {s.g_min_spread, s.g_max_spread, s.step_spread, s.cycle_noise,
                            s.range_noise};
  for (int first = 0; first < count; first += kLanes) {
    double drawn[5][kLanes] = {}, roots[kLanes];
    const Bits devices = fetch<Bits>(plan.device + first);
    each<5>([&](int n) {
      if (!spreads[n]) return;
      const auto own = [&](int half) { return fetch<Bits>(plan.keys[n == 4][half] + first); };
      const Bits sum =
          n < 3 ? normal_sum(traits[n], devices) : normal_sum(Keys<Bits>{own(0), own(1)}, devices);
      for (int lane = 0; lane < kLanes; ++lane) drawn[n][lane] = int32_t(sum[lane]) * kNormalScale;
    });
    for (int lane = 0; lane < kLanes; ++lane)
      roots[lane] = __builtin_sqrt(__builtin_fabs(plan.steps[first + lane]));
    each<2>([&](int half) {
      const int lane = half * kLanes / 2, at = first + lane;
      const Half one = Half{} + 1, steps = fetch<Half>(plan.steps + at),
                 root = fetch<Half>(roots + lane);
      const auto unit = [&](int n) { return fetch<Half>(drawn[n] + lane); };
      const auto factor = [&](int n) { return at_least(1 + spreads[n] * unit(n), 0.1 * one); };
      const Half low = s.g_min * factor(0), way = steps > 0 ? one : -one;
      constexpr double kWhole = 3ll << 51;  // adding it rounds a double to a whole number
      const Half levels = at_least(s.steps / factor(2) + kWhole - kWhole, one);
      const Half noisy = way * steps + s.cycle_noise * root * unit(3);
      const Half travel =
          -at_least(-at_least(noisy * (1 + way * s.asymmetry) / levels, -one), -one);
      put(plan.low + at, low);
      put(plan.high + at, at_least(s.g_max * factor(1), low + 0.1 * (s.g_max - s.g_min)));
      put(plan.levels + at, levels);
      put(plan.travel + at, travel);
      put(plan.noise + at, s.range_noise * root * unit(4));
      if (!s.nonlinearity_up && !s.nonlinearity_down) return;
      const Half bend = steps > 0 ? s.nonlinearity_up * one : s.nonlinearity_down * one;
      put(plan.growth + at, exp_minus_one(-bend * travel));
    });
  }
}

}  // namespace
}  // namespace memtorch
