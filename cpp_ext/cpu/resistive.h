// Minibatch after minibatch of a resistive network's training. networks/resistive.py defines it.
#pragma once

#include "cpu/training.h"

namespace memtorch {

// Inputs, targets and outputs are the volts of nodes.
struct ResistiveProblem : Training {
  float load;    // the amperes injected for each volt of error at a nudge of 1, or 0 to clamp
  bool metered;  // whether to add up the watts of each crossbar
};

// Returns the first layer whose request was not finite, at which training stopped, or -1.
int64_t train_resistive(const ResistiveProblem& problem);

}  // namespace memtorch
