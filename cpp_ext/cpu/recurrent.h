// One layer whose units all feed each other: associative memories and coupled oscillators.
#pragma once

#include "cpu/simd.h"

namespace memtorch {

// Every array but the weights has a row of `units` for each sample.
struct RecurrentLayer {
  int64_t samples, units;
  const float* weight;
  float* state;
};

// Field for field the Settling of ops/settings.py.
struct Settling {
  double steps, tolerance, step_size;
};

// Takes Euler steps until each sample's residual is within the tolerance, or is not a number.
// ops/reference/recurrent.py says what `a` and `b` are in each form.
void relax_recurrent(const RecurrentLayer& layer, Form form, const float* a, const float* b,
                     float nudge, Settling settling, int64_t* steps, float* residual);

// x'' = mu (1 - x^2) x' - x + weight x', where the layer's state is x.
void oscillate(const RecurrentLayer& layer, float* velocity, float mu, int64_t steps,
               float step_size);

}  // namespace memtorch
