// Relaxation of one recurrent layer, in one launch. See `velocity` in ops/reference/recurrent.py.
#include "common/relaxation.h"
#include "cuda/block.h"

namespace memtorch {
namespace {

struct Problem {
  RecurrentLayer layer;
  Form form;
  const float *a, *b;
  float nudge;
  Settling settling;
  int64_t* steps;
  float* residual;
};

// What a unit sends into the crossbar. An oscillator sends its cosine too, in a second read.
__device__ float signal_of(Form form, float x) {
  switch (form) {
    case Form::kGradient:
      return tanhf(x);
    case Form::kPiecewise:
      return clamp(x, -1, 1);
    case Form::kKuramoto:
      return sinf(x);
    default:
      return x;
  }
}

__device__ float velocity(const Problem& p, float x, float a, float b, float field, float second) {
  const float signal = signal_of(p.form, x);
  switch (p.form) {
    case Form::kRate:
      return tanhf(field + a) - x;
    case Form::kSide:
      return b * (field + a) - x;
    case Form::kGradient:
      return (1 - signal * signal) * (field + a) - x + p.nudge * (b - x);
    case Form::kPiecewise:
      return field + a - x + p.nudge * (b - tanhf(x));
    default:
      return cosf(x) * (field + p.nudge * b) - signal * (second + p.nudge * a);
  }
}

__global__ void __launch_bounds__(kMostThreads)
    relax_samples(const Workspace workspace, const __grid_constant__ Problem p) {
  const int64_t units = p.layer.units;
  const int reads = p.form == Form::kKuramoto ? 2 : 1;
  float *signal = workspace.mine(), *field = signal + 2 * units;
  for (int64_t sample = blockIdx.x; sample < p.layer.samples; sample += gridDim.x) {
    const float *a = p.a + sample * units, *b = p.b + sample * units;
    float* x = p.layer.state + sample * units;
    int64_t steps = 0;
    float residual = INFINITY;
    for (; steps < p.settling.steps && residual > p.settling.tolerance; ++steps) {
      for_my_units(units, [&](int64_t i) {
        signal[i] = signal_of(p.form, x[i]);
        if (reads == 2) signal[units + i] = cosf(x[i]);
      });
      __syncthreads();
      for (int read = 0; read < reads; ++read) {
        multiply(p.layer.weight, units, units, signal + read * units, field + read * units);
      }
      __syncthreads();
      float speed = 0;
      for_my_units(units, [&](int64_t i) {
        const float v = velocity(p, x[i], a[i], b[i], field[i], field[(reads - 1) * units + i]);
        x[i] += static_cast<float>(p.settling.step_size) * v;
        speed = worse(speed, fabsf(v));
      });
      residual = largest_in_block(speed);
    }
    if (threadIdx.x == 0) p.steps[sample] = steps, p.residual[sample] = residual;
  }
}

}  // namespace

void relax_recurrent(const RecurrentLayer& layer, Form form, const float* a, const float* b,
                     float nudge, Settling settling, int64_t* steps, float* residual) {
  launch_samples(relax_samples, layer.samples, layer.units, 4 * layer.units,
                 Problem{layer, form, a, b, nudge, settling, steps, residual});
}

}  // namespace memtorch
