// The tensors of a crossbar, and the programming of one of its pairs.
#pragma once

#include "common/pair.h"

namespace memtorch {

// All contiguous.
struct Crossbar {
  float *g_pos, *g_neg, *remainder;
  int32_t* pulses;  // [2][pairs]
  int64_t* tally;   // [kCounts]
  int64_t pairs, rows;
  PulseSettings settings;
  uint64_t seed, writes;

  int64_t columns() const { return pairs / rows; }
  int32_t pulses_of(int64_t slot) const { return pulses[slot] + pulses[pairs + slot]; }
  bool ideal() const { return std::isinf(settings.g_max); }
  MEMTORCH_ANYWHERE float read(int64_t index) const {
    return static_cast<float>(settings.gain) * (g_pos[index] - g_neg[index]);
  }
  // For ideal devices.
  MEMTORCH_ANYWHERE void hold_exactly(int64_t index, float weight) const {
    g_pos[index] = (weight > 0 ? weight : 0) / static_cast<float>(settings.gain);
    g_neg[index] =
        (weight < 0 && !settings.single ? -weight : 0) / static_cast<float>(settings.gain);
  }
};

// Runs the device model on the pair with this index, which is stored at `slot` and whose pending
// change has passed the gate. Returns its remainder.
MEMTORCH_SHARED float program_pair(const Crossbar& c, const Write& write, int64_t slot,
                                   uint32_t index, float pending) {
  const PulseSettings& s = c.settings;
  Pair pair{index, {}, {c.g_pos[slot], c.g_neg[slot]}, {c.pulses[slot], c.pulses[c.pairs + slot]}};
  // Drawing a device is the largest cost, and a controller that never reads touches only one.
  if (s.policy != kVerify && !s.recover && !s.both) {
    const int side = first_side(write, index, kRequested);
    pair.device[side] = draw_device(s, write.traits, 2 * index + side);
  } else {
    for (int side = 0; side < 2; ++side) {
      pair.device[side] = draw_device(s, write.traits, 2 * index + side);
    }
  }
  const double remainder = serve(write, pair, pending);
  c.g_pos[slot] = static_cast<float>(pair.g[0]);
  c.g_neg[slot] = static_cast<float>(pair.g[1]);
  c.pulses[slot] = pair.pulses[0];
  c.pulses[c.pairs + slot] = pair.pulses[1];
  return static_cast<float>(remainder);
}

// One write. Requests that are not finite send nothing. The CPU and CUDA each define it.
void program(const Crossbar& crossbar, const float* request);

}  // namespace memtorch
