// Sweeps of a Hopfield network with convolutions. networks/convolutional.py defines them.
//
// A sample stays in the cache for all of its sweeps. Channels come last in every array.
#pragma once

#include <vector>

#include "cpu/training/phases.h"

namespace memtorch {

// One crossbar and the image under it. A dense layer has a kernel as large as that image.
struct Stage {
  int64_t height, width, channels, padding;
  int64_t outputs, kernel_height, kernel_width, pool;
  const float *weight, *bias;

  int64_t pooled(int64_t side, int64_t kernel) const {
    return (side + 2 * padding - kernel + 1) / pool;
  }
  int64_t inputs() const { return height * width * channels; }
  int64_t units() const {
    return pooled(height, kernel_height) * pooled(width, kernel_width) * outputs;
  }
  int64_t weights() const { return outputs * kernel_height * kernel_width * channels; }
};

struct ConvProblem {
  std::vector<Stage> stages;
  int64_t samples;
  const float *input, *target;  // the target may be null
};

// `states` hold the start, and receive the result.
void relax_convolutional(const ConvProblem& problem, const std::vector<float*>& states, float nudge,
                         const Dynamics& dynamics, int64_t* steps, float* residual);

// All phases of EqProp for a minibatch. For each stage, `falls` receives the fall of dE/dw for its
// weights and then for its biases, summed over the samples.
void contrast_convolutional(const ConvProblem& problem, const Phases& phases, Nudges nudges,
                            float* falls);

}  // namespace memtorch
