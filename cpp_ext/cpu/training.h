// What the kernels that train a stack of layers by equilibrium propagation are all given.
#pragma once

#include "cpu/programming/schemes.h"

namespace memtorch {

struct Training {
  int64_t samples, batch_size, inputs;
  std::vector<int64_t> sizes;  // of the layers after the input, which the next three follow
  std::vector<Crossbar> crossbars;
  std::vector<double> rates;
  std::vector<Scheme> schemes;  // one for each crossbar, or none if controllers program them
  const float *input, *target;
  const float* nudges;  // by minibatch
  bool centred;
  Dynamics free, nudged;
  float *output, *residual;  // of each sample's free phase
  int64_t* steps;            // [2][samples]: of the free phase, and of the nudged ones together
  double* meters;            // receives what each crossbar's reads have dissipated
};

}  // namespace memtorch
