#include "bindings/arguments.h"
#include "cpu/eqprop.h"

namespace memtorch::bindings {

static Tensor project(Tensor input, Tensor weight, Tensor bias) {
  const auto [samples, inputs] = matrix_shape(input, "input");
  const int64_t units = matrix_shape(weight, "weight").first;
  Tensor out = empty(input, {samples, units});
  memtorch::project(pointer(input, {samples, inputs}, "input"), samples,
                    pointer(weight, {units, inputs}, "weight"), pointer(bias, {units}, "bias"),
                    units, inputs, pointer(out, {samples, units}, "the result"));
  return out;
}

static std::tuple<Tensor, Tensor, Tensor> train_eqprop(Tensor input, Tensor target, Tensor nudges,
                                                       int64_t batch_size, Tensors tensors,
                                                       Numbers settings, Shape counters,
                                                       Tensors biases, Numbers rates, bool centred,
                                                       Numbers free, Numbers nudged) {
  STD_TORCH_CHECK(!biases.empty() && rates.size() == biases.size(),
                  "each layer must have a bias and a rate");
  STD_TORCH_CHECK(batch_size > 0, "batch_size must be positive");
  EqPropProblem p{};
  std::tie(p.samples, p.inputs) = matrix_shape(input, "input");
  p.input = pointer(input, {p.samples, p.inputs}, "input");
  p.batch_size = std::min(batch_size, p.samples);
  std::vector<Shape> shapes;
  for (const Tensor& bias : biases) {
    shapes.push_back({bias.numel(), p.sizes.empty() ? p.inputs : p.sizes.back()});
    p.sizes.push_back(bias.numel());
    p.biases.push_back(pointer(bias, {bias.numel()}, "a bias"));
  }
  p.crossbars = crossbars(tensors, settings, counters, shapes);
  p.rates = rates;
  p.target = pointer(target, {p.samples, p.sizes.back()}, "target");
  p.nudges = pointer(nudges, {divide_up(p.samples, p.batch_size)}, "nudges");
  p.centred = centred;
  p.free = unpack<Dynamics>(free, "free");
  p.nudged = unpack<Dynamics>(nudged, "nudged");
  Tensor output = empty(input, {p.samples, p.sizes.back()}), residual = empty(input, {p.samples});
  p.output = pointer(output, {p.samples, p.sizes.back()}, "output");
  p.residual = pointer(residual, {p.samples}, "residual");
  std::fill_n(p.output, output.numel(), NAN);  // for the samples after a failure
  std::fill_n(p.residual, p.samples, NAN);
  return {output, residual, counted(input, memtorch::train_eqprop(p))};
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("project(Tensor input, Tensor weight, Tensor bias) -> Tensor");
  m.def(
      "train_eqprop(Tensor input, Tensor target, Tensor nudges, int batch_size, "
      "Tensor(a!)[] crossbars, float[] settings, int[] counters, Tensor(b!)[] biases, float[] "
      "rates, "
      "bool centred, float[] free, float[] nudged) -> (Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("project", TORCH_BOX(&project));
  m.impl("train_eqprop", TORCH_BOX(&train_eqprop));
}

}  // namespace memtorch::bindings
