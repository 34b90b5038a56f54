// Gradient descent on a single recurrent layer, with one write for each minibatch.
#pragma once

#include "cpu/programming/crossbar.h"
#include "cpu/relaxation/recurrent.h"

namespace memtorch {

// The form chooses the rule: recurrent backpropagation for kRate, modified EqProp for kPiecewise,
// and otherwise one-sided EqProp. learning/training.py does the same through autograd.
struct DescentProblem {
  Form form;
  int64_t samples, units, batch_size;
  const float *input, *target;  // for kKuramoto, the cosine and sine of the target
  float* state;                 // holds the start, and receives the free equilibrium
  Crossbar crossbar;
  const float* present;  // 1 where there is a pair, else 0
  bool symmetric;
  float* bias;  // may be null
  float rate, nudge, max_gain;
  Settling settling;
  int64_t* steps;  // [2][samples]: of the free phase, and of the second
  float *residual, *second_residual;
};

// Returns false if it stopped at a request that was not finite.
bool descend(const DescentProblem& problem);

}  // namespace memtorch
