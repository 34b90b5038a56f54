// Relaxation of a layered Hopfield network, in one launch.
#include "common/relaxation.h"
#include "cuda/block.h"

namespace memtorch {
namespace {

constexpr int kMostLayers = 64;  // so that they fit a kernel's parameters

struct Layer {
  int64_t size, offset;        // its place among the units of all layers
  const float *weight, *bias;  // from the layer below
  float* states;
};

struct Network {
  int top;
  int64_t units, samples;
  Layer layers[kMostLayers];
  const float *drive, *target;
  float nudge;
  Dynamics dynamics;
  Moves moves;
  int64_t* steps;
  float* residual;
};

// The current into layer l. Each thread may then read the fields of its own units.
__device__ void gather(const Network& n, int l, int64_t sample, const float* state, float* fields) {
  const Layer& layer = n.layers[l];
  float* field = fields + layer.offset;
  if (l > 0) {
    const Layer& below = n.layers[l - 1];
    multiply(layer.weight, layer.size, below.size, state + below.offset, field);
    __syncthreads();
  }
  for_my_units(layer.size, [&](int64_t unit) {
    float sum = l > 0 ? field[unit] + layer.bias[unit] : n.drive[sample * layer.size + unit];
    if (l < n.top) {
      const Layer& above = n.layers[l + 1];
      for (int64_t row = 0; row < above.size; ++row) {
        sum = fmaf(above.weight[row * layer.size + unit], state[above.offset + row], sum);
      }
    } else if (n.target) {
      sum += n.nudge * n.target[sample * layer.size + unit];
    }
    field[unit] = sum;
  });
}

// Moves this thread's units of layer l, and raises `change` to the largest of those moves.
__device__ void move(const Network& n, int l, float* state, const float* field, float& change) {
  const Move m = l < n.top ? n.moves.hidden : n.moves.output;
  for_my_units(n.layers[l].size, [&](int64_t unit) {
    const int64_t at = n.layers[l].offset + unit;
    const float after = clamp(fmaf(m.keep, state[at], m.rate * field[at]), m.low, m.high);
    change = worse(change, fabsf(after - state[at]));
    state[at] = after;
  });
}

// One sweep or Euler step. Returns the residual.
__device__ float step(const Network& n, int64_t sample, float* state, float* field) {
  float change = 0;
  for (int l = 0; l <= n.top; ++l) {
    gather(n, l, sample, state, field);
    // A sweep feeds each layer from the new state below it, an Euler step from the old one.
    if (!n.dynamics.sweep) continue;
    move(n, l, state, field, change);
    __syncthreads();
  }
  if (!n.dynamics.sweep) {
    __syncthreads();
    for (int l = 0; l <= n.top; ++l) move(n, l, state, field, change);
  }
  return largest_in_block(change) / n.moves.hidden.rate;
}

__global__ void __launch_bounds__(kMostThreads)
    relax_samples(const Workspace workspace, const __grid_constant__ Network n) {
  float *state = workspace.mine(), *field = state + n.units;
  for (int64_t sample = blockIdx.x; sample < n.samples; sample += gridDim.x) {
    const auto for_my_states = [&](auto body) {
      for (int l = 0; l <= n.top; ++l) {
        const Layer& layer = n.layers[l];
        for_my_units(layer.size, [&](int64_t unit) {
          body(state[layer.offset + unit], layer.states[sample * layer.size + unit]);
        });
      }
    };
    for_my_states([](float& own, float stored) { own = stored; });
    __syncthreads();
    int64_t steps = 0;
    float residual = INFINITY;
    for (; steps < n.dynamics.steps && residual > n.dynamics.tolerance; ++steps) {
      residual = step(n, sample, state, field);
    }
    for_my_states([](float own, float& stored) { stored = own; });
    if (threadIdx.x == 0) n.steps[sample] = steps, n.residual[sample] = residual;
  }
}

}  // namespace

void relax(const RelaxProblem& p, const Dynamics& dynamics) {
  if (p.sizes.size() > kMostLayers) throw std::length_error("CUDA relaxes at most 64 layers");
  Network n{static_cast<int>(p.sizes.size()) - 1,
            0,
            p.samples,
            {},
            p.drive,
            p.target,
            p.nudge,
            dynamics,
            moves_of(dynamics, p.nudge),
            p.steps,
            p.residual};
  for (int l = 0; l <= n.top; n.units += p.sizes[l++]) {
    n.layers[l] = {p.sizes[l], n.units, l ? p.weights[l - 1] : nullptr,
                   l ? p.biases[l - 1] : nullptr, p.states[l]};
  }
  launch_samples(relax_samples, p.samples, n.units, 2 * n.units, n);
}

}  // namespace memtorch
