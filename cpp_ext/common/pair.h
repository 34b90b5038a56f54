// The controller of one differential pair: from a requested weight change to pulses.
#pragma once

#include "common/device.h"

namespace memtorch {

// In steps. Forgives the rounding in a request for a whole number of them.
constexpr double kSlack = 1e-3;

// What one write to a crossbar needs, worked out once for all of its pairs.
struct Write {
  PulseSettings settings;
  TraitKeys traits;
  Bends constants;
  uint64_t key, rounding_key;
  double device_step;  // siemens per pulse on a nominal device
  double pair_step;    // the same for G+ - G-
  double weight_step;
  float gate;        // a pending change no larger than this sends no pulse
  bool random_gate;  // each pair scales the gate by its own uniform number
  bool remembers;    // what is not sent is kept for the next write
  bool linear;       // every pulse moves a device by its own one step, the way that it is meant to
};

struct Pair {
  uint32_t index;
  Device device[2];  // positive, negative
  double g[2];
  int32_t pulses[2];  // since the devices were new
};

MEMTORCH_SHARED Write begin_write(const PulseSettings& s, uint64_t seed, uint64_t number) {
  Write w;
  w.settings = s;
  w.traits = trait_keys(seed);
  w.constants = bends(s);
  w.key = fork(seed, number + 1);
  w.rounding_key = fork(w.key, 0);
  w.device_step = (s.g_max - s.g_min) / s.steps;
  w.pair_step = w.device_step * (s.both ? 2 : 1);
  w.weight_step = s.gain * w.pair_step;
  const double gate = s.policy == kVerify       ? s.tolerance + kSlack
                      : s.policy == kThreshold  ? s.threshold * (1 - kSlack)
                      : !s.whole_pulses         ? 0
                      : s.policy == kStochastic ? 1
                                                : 1 - kSlack;
  w.gate = static_cast<float>(gate * w.weight_step);
  w.random_gate = s.policy == kStochastic;
  w.remembers = s.policy == kAccumulate || s.policy == kVerify;
  w.linear = is_regular(s) && !s.threshold_spread && !s.stuck_low && !s.stuck_high &&
             !s.endurance && response(s, s.set_voltage, s.set_threshold, s.reset_threshold) == 1 &&
             response(s, s.reset_voltage, s.set_threshold, s.reset_threshold) == -1;
  return w;
}

// Each burst of pulses within a write has its own random streams.
enum Burst { kRequested, kRetreat, kFirstTry };

MEMTORCH_SHARED uint64_t side_key(const Write& w, int burst) { return fork(w.key, 2 * burst + 2); }

// Which device of the pair a burst moves first.
MEMTORCH_SHARED int first_side(const Write& w, uint32_t index, int burst) {
  return w.settings.single ? 0 : random_bits(side_key(w, burst), index) >> 31;
}

// `pulse` with the noise that this burst has for the device with this index.
MEMTORCH_SHARED double pulse_device(const Write& w, const Device& d, uint32_t index, double g,
                                    double before, double pulses, uint64_t burst) {
  const PulseSettings& s = w.settings;
  const uint64_t key = s.cycle_noise || s.range_noise ? fork(w.key, 2 * burst + 1) : 0;
  return pulse(s, w.constants, d, g, before, pulses, s.cycle_noise ? normal(key, index) : 0,
               s.range_noise ? normal(fork(key, 0), index) : 0);
}

MEMTORCH_SHARED void pulse_side(const Write& w, Pair& p, int side, double pulses, int burst) {
  if (pulses == 0) return;
  p.g[side] =
      pulse_device(w, p.device[side], 2 * p.index + side, p.g[side], p.pulses[side], pulses, burst);
  p.pulses[side] += static_cast<int32_t>(ceil(fabs(pulses)));
}

// How many nominal steps one device can still move the weight in `direction`.
MEMTORCH_SHARED double room(const Write& w, const Pair& p, int side, double direction) {
  if (side == 1 && w.settings.single) return 0;
  const Device& d = p.device[side];
  const double gap = (direction > 0) == (side == 0) ? d.high - p.g[side] : p.g[side] - d.low;
  // The margin covers float32's rounding.
  return gap > 1e-6 * d.high && !d.stuck ? gap / w.device_step : 0;
}

// Moves the weight by `steps`. With `spill`, pulses that a device has no room for go to its
// partner.
MEMTORCH_SHARED void send(const Write& w, Pair& p, double steps, bool spill, int burst) {
  double share[2] = {steps, steps};
  if (!w.settings.both) {
    const int side = first_side(w, p.index, burst);
    if (spill && !w.settings.single) {
      const double fits = larger(ceil(room(w, p, side, steps) - kSlack), 0);
      share[side] = clip(steps, -fits, fits);
    }
    share[1 - side] = steps - share[side];
  }
  pulse_side(w, p, 0, share[0], burst);
  pulse_side(w, p, 1, -share[1], burst);
}

// Makes at once the tries that are sure to come: on linear devices, far from the target and from
// the ends of their ranges, only the choice of a side is left to chance. Returns how many it made.
MEMTORCH_SHARED int leap(const Write& w, Pair& p, double miss, int tries) {
  const PulseSettings& s = w.settings;
  const double distance = (fabs(miss) - s.tolerance - kSlack) * w.pair_step;
  double count = s.tries - tries;
  bool full[2];
  for (int side = 0; side < 2; ++side) {
    const double gap = room(w, p, side, miss) * w.device_step;
    const double per_siemens = p.device[side].steps / (p.device[side].high - p.device[side].low);
    full[side] = gap == 0;
    if (!full[side]) count = smaller(count, smaller(distance, gap - w.device_step) * per_siemens);
  }
  const int total = count - 0.01;
  if (total < 2) return 0;
  int negative = full[0] ? total : 0;
  for (int n = 0; n < total && !full[0] && !full[1]; ++n) {
    negative += first_side(w, p.index, kFirstTry + tries + n);
  }
  pulse_side(w, p, 0, copysign(total - negative, miss), kFirstTry + tries);
  pulse_side(w, p, 1, -copysign(negative, miss), kFirstTry + tries);
  return total;
}

// Pulses and reads until G+ - G- is near `target`. Returns what is still missing, in steps.
MEMTORCH_SHARED double verify(const Write& w, Pair& p, double target) {
  for (int tries = 0;; ++tries) {
    const double miss = (target - (p.g[0] - p.g[1])) / w.pair_step;
    if (fabs(miss) <= w.settings.tolerance + kSlack || tries >= w.settings.tries ||
        room(w, p, 0, miss) + room(w, p, 1, miss) == 0) {
      return miss;
    }
    if (fabs(miss) > 2 && w.linear && w.settings.whole_pulses && !w.settings.both) {
      if (const int made = leap(w, p, miss, tries)) {
        tries += made - 1;
        continue;
      }
    }
    const double steps = w.settings.whole_pulses ? copysign(1.0, miss) : clip(miss, -1, 1);
    send(w, p, steps, true, kFirstTry + tries);
  }
}

// If one device has reached its end while its partner has room, moves both back until they share
// that room, and then restores the weight.
MEMTORCH_SHARED void recover(const Write& w, Pair& p, double direction) {
  const double positive = room(w, p, 0, direction), negative = room(w, p, 1, direction);
  const double retreat = floor((positive + negative) / 2 + kSlack);
  if ((positive > 0 && negative > 0) || retreat < 1 || p.device[0].stuck || p.device[1].stuck)
    return;
  const double difference = p.g[0] - p.g[1];
  const double pulses = copysign(retreat, positive > 0 ? direction : -direction);
  pulse_side(w, p, 0, pulses, kRetreat);
  pulse_side(w, p, 1, pulses, kRetreat);
  verify(w, p, difference);
}

// The number of steps that a blind policy sends for `wanted` > 0 of them.
MEMTORCH_SHARED double quantise(const Write& w, uint32_t index, double wanted) {
  const PulseSettings& s = w.settings;
  if (s.policy == kThreshold && s.by_sign) return 1;
  if (!s.whole_pulses) return wanted;
  if (s.policy == kThreshold) return larger(rint(wanted), 1);
  if (s.policy == kStochastic) return ceil(wanted - uniform(w.rounding_key, index));
  return floor(wanted + kSlack);
}

struct Plan {
  double steps, remainder;
};

// What a blind policy sends and keeps of a pending weight change that has passed the gate.
MEMTORCH_SHARED Plan plan(const Write& w, uint32_t index, double pending) {
  const double wanted = pending / w.weight_step;
  const double steps = copysign(quantise(w, index, fabs(wanted)), wanted);
  return {steps, w.remembers ? (wanted - steps) * w.weight_step : 0};
}

// Serves a finite pending weight change that has passed the gate. Returns the remainder to keep.
MEMTORCH_SHARED double serve(const Write& w, Pair& p, double pending) {
  const PulseSettings& s = w.settings;
  if (s.policy == kVerify) {
    const double wanted = pending / w.weight_step;
    const double miss = verify(w, p, p.g[0] - p.g[1] + wanted * w.pair_step);
    return clip(miss, -s.tolerance, s.tolerance) * w.weight_step;
  }
  const Plan planned = plan(w, p.index, pending);
  if (s.recover) recover(w, p, pending);
  send(w, p, clip(planned.steps, -2 * s.steps, 2 * s.steps), s.recover, kRequested);
  return planned.remainder;
}

}  // namespace memtorch
