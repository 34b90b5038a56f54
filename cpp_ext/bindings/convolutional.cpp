#include "cpu/relaxation/convolutional.h"

#include "bindings/training.h"

namespace memtorch::bindings {

// The input is (samples, height, width, channels), and each weight (outputs, height, width,
// inputs).
static ConvProblem problem(const Tensor& input, const Tensors& weights, const Tensors& biases,
                           const Shape& pools, const Shape& paddings, const Numbers& dynamics) {
  const size_t layers = weights.size();
  STD_TORCH_CHECK(
      layers && biases.size() == layers && pools.size() == layers && paddings.size() == layers,
      "each layer must have a weight, a bias, a pool and a padding");
  STD_TORCH_CHECK(input.dim() == 4, "input must have four axes");
  ConvProblem p{};
  int64_t height = input.size(1), width = input.size(2), channels = input.size(3);
  p.samples = input.size(0);
  p.input = pointer(input, {p.samples, height, width, channels}, "input");
  for (size_t l = 0; l < layers; ++l) {
    const Tensor& w = weights[l];
    STD_TORCH_CHECK(w.dim() == 4, "a weight must have four axes");
    const Stage s{height,
                  width,
                  channels,
                  paddings[l],
                  w.size(0),
                  w.size(1),
                  w.size(2),
                  pools[l],
                  pointer(w, {w.size(0), w.size(1), w.size(2), channels}, "a weight"),
                  pointer(biases[l], {w.size(0)}, "a bias")};
    STD_TORCH_CHECK(s.pool > 0 && s.padding >= 0 && s.padding < s.kernel_height &&
                        (height + 2 * s.padding) * (width + 2 * s.padding) * channels < INT32_MAX,
                    "a pool, a padding or an image is out of range");
    height = s.pooled(height, s.kernel_height), width = s.pooled(width, s.kernel_width);
    STD_TORCH_CHECK(height > 0 && width > 0, "nothing is left of the image");
    channels = s.outputs;
    p.stages.push_back(s);
  }
  STD_TORCH_CHECK(unpack<Dynamics>(dynamics, "dynamics").sweep, "dynamics must be sweeps");
  return p;
}

static std::tuple<Tensor, Tensor> relax_convolutional(Tensor input, Tensors weights, Tensors biases,
                                                      Shape pools, Shape paddings, Tensors states,
                                                      std::optional<Tensor> target, double nudge,
                                                      Numbers dynamics) {
  ConvProblem p = problem(input, weights, biases, pools, paddings, dynamics);
  STD_TORCH_CHECK(states.size() == weights.size(), "each layer must have a state");
  std::vector<float*> units;
  for (size_t l = 0; l < states.size(); ++l) {
    units.push_back(pointer(states[l], {p.samples, p.stages[l].units()}, "a state"));
  }
  if (target) p.target = pointer(*target, {p.samples, p.stages.back().units()}, "target");
  Tensor steps = empty<int64_t>(input, {p.samples}), residual = empty(input, {p.samples});
  memtorch::relax_convolutional(p, units, nudge, unpack<Dynamics>(dynamics, "dynamics"),
                                pointer<int64_t>(steps, {p.samples}, "steps"),
                                pointer(residual, {p.samples}, "residual"));
  return {steps, residual};
}

static std::tuple<Tensor, Tensor, Tensor, Tensor> contrast_convolutional(
    Tensor input, Tensors weights, Tensors biases, Shape pools, Shape paddings, Tensor target,
    double pulled, double base, Numbers free, Numbers nudged) {
  ConvProblem p = problem(input, weights, biases, pools, paddings, free);
  p.target = pointer(target, {p.samples, p.stages.back().units()}, "target");
  int64_t count = 0;
  for (const Stage& stage : p.stages) count += stage.weights() + stage.outputs;
  Phases phases;
  const auto [output, steps, residual] = prepare(phases, target, free, nudged);
  Tensor falls = empty(input, {count});
  memtorch::contrast_convolutional(p, phases, {float(pulled), float(base)},
                                   pointer(falls, {count}, "falls"));
  return {output, steps, residual, falls};
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "relax_convolutional(Tensor input, Tensor[] weights, Tensor[] biases, int[] pools, "
      "int[] paddings, Tensor(a!)[] states, Tensor? target, float nudge, float[] dynamics) -> "
      "(Tensor, Tensor)");
  m.def(
      "contrast_convolutional(Tensor input, Tensor[] weights, Tensor[] biases, int[] pools, "
      "int[] paddings, Tensor target, float pulled, float base, float[] free, float[] nudged) "
      "-> (Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("relax_convolutional", TORCH_BOX(&relax_convolutional));
  m.impl("contrast_convolutional", TORCH_BOX(&contrast_convolutional));
}

}  // namespace memtorch::bindings
