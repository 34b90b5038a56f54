// Minibatch after minibatch of equilibrium propagation: relaxation, SGD and pulses in one call.
#pragma once

#include "cpu/analog.h"
#include "cpu/hopfield.h"
#include "cpu/training.h"

namespace memtorch {

struct EqPropProblem : Training {
  std::vector<float*> biases;
  std::vector<ReadSettings> readings;  // one for each crossbar, or none if all reads are exact
  std::vector<int64_t> reads;          // that each has had
};

// Returns the first layer whose request was not finite, at which training stopped, or -1.
int64_t train_eqprop(const EqPropProblem& problem);

}  // namespace memtorch
