#include "bindings/arguments.h"
#include "cpu/descent.h"

namespace memtorch::bindings {

static Form form_of(int64_t form) {
  STD_TORCH_CHECK(form >= 0 && form <= static_cast<int>(Form::kKuramoto), "unknown form");
  return static_cast<Form>(form);
}

static RecurrentLayer layer_of(const Tensor& weight, const Tensor& state) {
  const auto [samples, units] = matrix_shape(state, "state");
  return {samples, units, pointer(weight, {units, units}, "weight"),
          pointer(state, {samples, units}, "state")};
}

static std::tuple<Tensor, Tensor> relax_recurrent(int64_t form, Tensor weight, Tensor a, Tensor b,
                                                  Tensor state, double nudge, Numbers settling) {
  const RecurrentLayer layer = layer_of(weight, state);
  const Shape shape{layer.samples, layer.units};
  Tensor steps = empty<int64_t>(state, {layer.samples}), residual = empty(state, {layer.samples});
  memtorch::relax_recurrent(layer, form_of(form), pointer(a, shape, "a"), pointer(b, shape, "b"),
                            nudge, unpack<Settling>(settling, "settling"),
                            pointer<int64_t>(steps, {layer.samples}, "steps"),
                            pointer(residual, {layer.samples}, "residual"));
  return {steps, residual};
}

static std::tuple<Tensor, Tensor, Tensor, Tensor> descend(
    int64_t form, Tensor input, Tensor target, Tensor state, int64_t batch_size, Tensors tensors,
    Numbers settings, Shape counters, Tensor present, bool symmetric, std::optional<Tensor> bias,
    double rate, double nudge, double max_gain, Numbers settling) {
  STD_TORCH_CHECK(batch_size > 0, "batch_size must be positive");
  const auto [samples, units] = matrix_shape(state, "state");
  const Shape rows{samples, units}, square{units, units}, each{samples};
  Tensor steps = empty<int64_t>(state, each), residual = empty(state, each);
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
                         pointer<int64_t>(steps, each, "steps"),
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
      "relax_recurrent(int form, Tensor weight, Tensor a, Tensor b, Tensor(a!) state, float nudge, "
      "float[] settling) -> (Tensor, Tensor)");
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
  m.impl("relax_recurrent", TORCH_BOX(&relax_recurrent));
  m.impl("descend", TORCH_BOX(&descend));
  m.impl("oscillate", TORCH_BOX(&oscillate));
}

}  // namespace memtorch::bindings
