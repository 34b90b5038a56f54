// The spatio-temporal extreme learning machine of Bennett, Querlioz and Klein 2017.
#pragma once

#include "cpu/programming/crossbar.h"

namespace memtorch {

struct Integration {
  int64_t samples, frames, channels, units, period;
  const float* input;   // [samples][frames][channels]
  const float* weight;  // [units][channels]
  const float*
      listens;  // [units][period]: 1 for the frames, modulo the period, that a unit takes in
  int64_t first_frame;
  bool count_signs;
  float* charge;  // [samples][units], added to
};

void integrate(const Integration& problem);

struct ConditionalPulses {
  int64_t samples, units, classes;
  const float* features;
  const int64_t* labels;
  Crossbar readout;
  float step, margin;  // as weights
  bool rival;
  float* output;
};

// One write for each example. ops/reference/elm.py gives the rule.
void train_readout(const ConditionalPulses& problem);

// signal is [recordings][samples], and out [recordings][samples / decimation][channels - 2].
void hear(const Ear& ear, const float* signal, int64_t recordings, int64_t samples, float* out);

}  // namespace memtorch
