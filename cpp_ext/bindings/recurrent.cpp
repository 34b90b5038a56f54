#include "bindings/shared.h"
#include "cpu/training/descent.h"

namespace memtorch::bindings {

static std::tuple<Tensor, Tensor, Tensor, Tensor> descend(
    int64_t form, Tensor input, Tensor target, Tensor state, int64_t batch_size, Tensors tensors,
    Numbers settings, Shape counters, Tensor present, bool symmetric, std::optional<Tensor> bias,
    double rate, double nudge, double max_gain, Numbers settling) {
  STD_TORCH_CHECK(batch_size > 0, "batch_size must be positive");
  const auto [samples, units] = matrix_shape(state, "state");
  const Shape rows{samples, units}, square{units, units}, each{samples}, phases{2, samples};
  Tensor steps = empty<int64_t>(state, phases), residual = empty(state, each);
  Tensor second_residual = empty(state, each);
  const DescentProblem p{form_of(form),
                         samples,
                         units,
                         std::min(batch_size, samples),
                         pointer(input, rows, "input"),
                         pointer(target, rows, "target"),
                         pointer(state, rows, "state"),
                         crossbar(tensors, settings, counters, square),
                         pointer(present, square, "present"),
                         symmetric,
                         bias ? pointer(*bias, {units}, "bias") : nullptr,
                         static_cast<float>(rate),
                         static_cast<float>(nudge),
                         static_cast<float>(max_gain),
                         unpack<Settling>(settling, "settling"),
                         pointer<int64_t>(steps, phases, "steps"),
                         pointer(residual, each, "residual"),
                         pointer(second_residual, each, "residual")};
  return {steps, residual, second_residual, counted(state, memtorch::descend(p))};
}

static void oscillate(Tensor weight, Tensor position, Tensor velocity, double mu, int64_t steps,
                      double step_size) {
  const RecurrentLayer layer = layer_of(weight, position);
  memtorch::oscillate(layer, pointer(velocity, {layer.samples, layer.units}, "velocity"), mu, steps,
                      step_size);
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "descend(int form, Tensor input, Tensor target, Tensor(a!) state, int batch_size, "
      "Tensor(b!)[] crossbar, "
      "float[] settings, int[] counters, Tensor present, bool symmetric, Tensor(f!)? bias, "
      "float rate, float nudge, float max_gain, float[] settling) -> (Tensor, Tensor, Tensor, "
      "Tensor)");
  m.def(
      "oscillate(Tensor weight, Tensor(a!) position, Tensor(b!) velocity, float mu, int steps, "
      "float step_size) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("descend", TORCH_BOX(&descend));
  m.impl("oscillate", TORCH_BOX(&oscillate));
}

}  // namespace memtorch::bindings
