// One layer whose units all feed each other: associative memories and coupled oscillators.
#pragma once

#include "cpu/simd.h"

namespace memtorch {

// x'' = mu (1 - x^2) x' - x + weight x', where the layer's state is x.
void oscillate(const RecurrentLayer& layer, float* velocity, float mu, int64_t steps,
               float step_size);

}  // namespace memtorch
