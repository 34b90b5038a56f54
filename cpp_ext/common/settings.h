// A crossbar's devices and controller as plain numbers.
#pragma once

#include <cstdint>

// The numbers of a record, which the class of the same name in ops/settings.py explains. Their
// names and their order are compared with that class when the library loads.
#define MEMTORCH_FIELDS(Record, ...) \
  double __VA_ARGS__;                \
  static constexpr const char* kNames = #Record ", " #__VA_ARGS__

namespace memtorch {

constexpr double kAccumulate = 0, kStochastic = 1, kThreshold = 2, kVerify = 3;

constexpr int kMaxKnots = 33;

// The share of the range that is covered after equal shares of the pulses.
struct Curve {
  int knots;  // none, if the formula applies
  double covered[kMaxKnots];
};

struct PulseSettings {
  MEMTORCH_FIELDS(PulseSettings, g_min, g_max, steps, whole_pulses, unipolar, set_threshold,
                  reset_threshold, set_voltage, reset_voltage, nonlinearity_up, nonlinearity_down,
                  asymmetry, g_min_spread, g_max_spread, step_spread, threshold_spread, cycle_noise,
                  range_noise, stuck_low, stuck_high, set_overdrive, reset_overdrive,
                  overdrive_exponent, width_factor, abrupt_reset, endurance, endurance_spread, gain,
                  single, policy, both, recover, threshold, by_sign, tolerance, tries);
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
