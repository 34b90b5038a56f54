// A crossbar's devices and controller as plain numbers.
#pragma once

#include <cstdint>

namespace memtorch {

constexpr double kAccumulate = 0, kStochastic = 1, kThreshold = 2, kVerify = 3;

constexpr int kMaxKnots = 33;

// The share of the range that is covered after equal shares of the pulses.
struct Curve {
  int knots;  // none, if the formula applies
  double covered[kMaxKnots];
};

// Field for field the PulseSettings of ops/settings.py, which explains them.
struct PulseSettings {
  double g_min, g_max, steps, whole_pulses, unipolar;
  double set_threshold, reset_threshold, set_voltage, reset_voltage;
  double nonlinearity_up, nonlinearity_down, asymmetry;
  double g_min_spread, g_max_spread, step_spread, threshold_spread;
  double cycle_noise, range_noise, stuck_low, stuck_high;
  double set_overdrive, reset_overdrive, overdrive_exponent, width_factor;
  double abrupt_reset, endurance, endurance_spread;
  double gain, policy, both, single, recover, threshold, by_sign, tolerance, tries;
  Curve curve_up, curve_down;
};

// What a crossbar counts, in the order of `Count` in ops/settings.py, which explains them.
enum Count {
  kForwardReads,
  kBackwardReads,
  kRowReads,
  kColumnReads,
  kRowCycles,
  kTrainCycles,
  kTrainDrives,
  kTrainPulses,
  kOperations,
  kAccesses,
  kUncounted,
  kCounts
};

// Four draws for each of two devices must fit a 32-bit index.
constexpr int64_t kMaxPairs = int64_t{1} << 29;

}  // namespace memtorch
