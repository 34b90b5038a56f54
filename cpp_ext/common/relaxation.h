// The two kinds of relaxation, which the CPU and CUDA each define.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "common/settings.h"

namespace memtorch {

struct Dynamics {
  MEMTORCH_FIELDS(Dynamics, steps, tolerance, step_size, sweep, clip_output);
};

// state <- clip(keep * state + rate * field, low, high)
struct Move {
  float keep, rate, low, high;
};

struct Moves {
  Move hidden, output;
};

static inline Moves moves_of(const Dynamics& dynamics, float nudge) {
  const float rate = dynamics.sweep ? 1 : static_cast<float>(dynamics.step_size);
  Move output =
      dynamics.sweep ? Move{0, 1 / (1 + nudge), 0, 1} : Move{1 - rate * (1 + nudge), rate, 0, 1};
  if (!dynamics.clip_output) output.low = -INFINITY, output.high = INFINITY;
  return {{1 - rate, rate, 0, 1}, output};
}

// A layered Hopfield network. Layer 0 is the first after the clamped input.
struct RelaxProblem {
  int64_t samples;
  std::vector<int64_t> sizes;
  std::vector<const float*> weights, biases;  // of layers 1 and up
  const float *drive, *target;
  float nudge;
  std::vector<float*> states;  // hold the start, and receive the result
  int64_t* steps;
  float* residual;
};

void relax(const RelaxProblem& problem, const Dynamics& dynamics);

// The equations of a single recurrent layer, as numbered in ops/settings.py.
enum class Form { kRate, kSide, kGradient, kPiecewise, kKuramoto };

// One layer whose units all feed each other. The state has a row of `units` for each sample.
struct RecurrentLayer {
  int64_t samples, units;
  const float* weight;
  float* state;
};

struct Settling {
  MEMTORCH_FIELDS(Settling, steps, tolerance, step_size);
};

// Takes Euler steps until each sample's residual is within the tolerance, or is not a number.
// ops/reference/recurrent.py says what `a` and `b` are in each form.
void relax_recurrent(const RecurrentLayer& layer, Form form, const float* a, const float* b,
                     float nudge, Settling settling, int64_t* steps, float* residual);

}  // namespace memtorch
