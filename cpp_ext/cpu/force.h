// A reservoir and FORCE learning (Deng et al. 2015, eqs. 1-6), over a whole sequence.
#pragma once

#include "cpu/programming/crossbar.h"

namespace memtorch {

struct Flow {
  MEMTORCH_FIELDS(Flow, gain, step_size, feedback, noise, every, readout_only, guide);
};

struct Sequence {
  int64_t steps, units, outputs;
  const float* target;  // null for a free run
  float* output;
  float* inverse_correlation;
  Crossbar readout;
};

struct Reservoir {
  int64_t inputs;
  const float* input;
  const float* into;  // [units][inputs, and then the outputs if they are fed back]
  float* state;
  Crossbar recurrent;
  const float* present;
  Flow flow;
  uint64_t noise_key;
  int64_t clock;  // steps of learning so far
  // Flat indices into the recurrent crossbar, or into the readout if only that learns.
  int64_t probes;
  const int64_t* watched;
  float* trace;  // [steps][probes], G+ - G-
  // [steps][units], or null. With `wanted`, each neuron learns to get that product from the rates.
  const float* wanted;
  float* states;
};

// Both return the number of writes, or -1 if they stopped at a request that was not finite.
int64_t run_reservoir(const Sequence& sequence, const Reservoir& reservoir);
// Recursive least squares on given features, [steps][units].
int64_t regress(const Sequence& sequence, const float* features);

}  // namespace memtorch
