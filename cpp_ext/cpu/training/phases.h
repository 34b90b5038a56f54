// The phases of equilibrium propagation, for any physics. learning/eqprop.py defines them.
#pragma once

#include "common/relaxation.h"

namespace memtorch {

// The two rests that an estimator compares in one minibatch. A base of 0 is the free rest.
struct Nudges {
  float pulled, base;

  int phases() const { return base ? 3 : 2; }
};

struct Phases {
  int64_t samples;
  Dynamics free, nudged;
  float* output;  // of each sample's free phase
  // [2][samples], zero at first: of the free phase, and the sum or the largest of the nudged ones.
  int64_t* steps;
  float* residual;

  // Runs `count` samples from `first`. relax(pulled, nudge, dynamics) relaxes one of the two rests,
  // and returns pointers to its steps and residuals. branch() copies the free rest to the other.
  void run(Nudges nudges, int64_t first, int count, auto relax, auto branch) const {
    const auto phase = [&](bool pulled, float nudge) {
      const auto [taken, left] = relax(pulled, nudge, nudge ? nudged : free);
      for (int64_t s = 0, at = (nudge != 0) * samples + first; s < count; ++s, ++at) {
        steps[at] += taken[s];
        if (left[s] > residual[at] || std::isnan(left[s])) residual[at] = left[s];
      }
    };
    phase(false, 0);
    branch();
    phase(true, nudges.pulled);
    if (nudges.base) phase(false, nudges.base);
  }
};

}  // namespace memtorch
