// The ops that have a kernel for each kind of hardware. Each library registers them for its own.
#pragma once

#include "bindings/arguments.h"
#include "common/relaxation.h"

namespace memtorch::bindings {

// Makes the tensor's device the current one, for as long as the result lives.
std::shared_ptr<void> go_to(const Tensor& tensor);

inline void program(Tensor request, Tensors tensors, Numbers settings, Shape counters) {
  const auto guard = go_to(request);
  const Shape shape(request.sizes().begin(), request.sizes().end());
  memtorch::program(crossbar(tensors, settings, counters, shape),
                    pointer(request, shape, "request"));
}

// Runs kernel(problem) on a stack of layers, and returns the steps and residuals.
std::tuple<Tensor, Tensor> relax_stack(const Tensor& drive, const Tensors& weights,
                                       const Tensors* biases, const Tensors& states,
                                       const std::optional<Tensor>& target, double nudge,
                                       auto kernel) {
  STD_TORCH_CHECK(
      weights.size() + 1 == states.size() && (!biases || biases->size() == weights.size()),
      "every state but the first needs a weight and a bias");
  RelaxProblem p{};
  p.samples = matrix_shape(drive, "drive").first;
  for (size_t l = 0; l < states.size(); ++l) {
    p.sizes.push_back(matrix_shape(states[l], "a state").second);
    p.states.push_back(pointer(states[l], {p.samples, p.sizes[l]}, "a state"));
    if (l == 0) continue;
    p.weights.push_back(pointer(weights[l - 1], {p.sizes[l], p.sizes[l - 1]}, "a weight"));
    if (biases) p.biases.push_back(pointer((*biases)[l - 1], {p.sizes[l]}, "a bias"));
  }
  p.drive = pointer(drive, {p.samples, p.sizes[0]}, "drive");
  if (target) {
    p.target = pointer(*target, {p.samples, p.sizes.back()}, "target");
    p.nudge = nudge;
  }
  Tensor steps = empty<int64_t>(drive, {p.samples}), residual = empty(drive, {p.samples});
  p.steps = pointer<int64_t>(steps, {p.samples}, "steps");
  p.residual = pointer(residual, {p.samples}, "residual");
  kernel(p);
  return {steps, residual};
}

inline std::tuple<Tensor, Tensor> relax(Tensor drive, Tensors weights, Tensors biases,
                                        Tensors states, std::optional<Tensor> target, double nudge,
                                        Numbers dynamics) {
  const auto guard = go_to(drive);
  return relax_stack(drive, weights, &biases, states, target, nudge, [&](const RelaxProblem& p) {
    memtorch::relax(p, unpack<Dynamics>(dynamics, "dynamics"));
  });
}

inline Form form_of(int64_t form) {
  STD_TORCH_CHECK(form >= 0 && form <= static_cast<int>(Form::kKuramoto), "unknown form");
  return static_cast<Form>(form);
}

inline RecurrentLayer layer_of(const Tensor& weight, const Tensor& state) {
  const auto [samples, units] = matrix_shape(state, "state");
  return {samples, units, pointer(weight, {units, units}, "weight"),
          pointer(state, {samples, units}, "state")};
}

inline std::tuple<Tensor, Tensor> relax_recurrent(int64_t form, Tensor weight, Tensor a, Tensor b,
                                                  Tensor state, double nudge, Numbers settling) {
  const auto guard = go_to(state);
  const RecurrentLayer layer = layer_of(weight, state);
  const Shape shape{layer.samples, layer.units};
  Tensor steps = empty<int64_t>(state, {layer.samples}), residual = empty(state, {layer.samples});
  memtorch::relax_recurrent(layer, form_of(form), pointer(a, shape, "a"), pointer(b, shape, "b"),
                            nudge, unpack<Settling>(settling, "settling"),
                            pointer<int64_t>(steps, {layer.samples}, "steps"),
                            pointer(residual, {layer.samples}, "residual"));
  return {steps, residual};
}

void define_shared_ops(auto& m) {
  m.def("program(Tensor request, Tensor(a!)[] crossbar, float[] settings, int[] counters) -> ()");
  m.def(
      "relax(Tensor drive, Tensor[] weights, Tensor[] biases, Tensor(a!)[] states, Tensor? target, "
      "float nudge, float[] dynamics) -> (Tensor, Tensor)");
  m.def(
      "relax_recurrent(int form, Tensor weight, Tensor a, Tensor b, Tensor(a!) state, float nudge, "
      "float[] settling) -> (Tensor, Tensor)");
}

void implement_shared_ops(auto& m) {
  m.impl("program", TORCH_BOX(&program));
  m.impl("relax", TORCH_BOX(&relax));
  m.impl("relax_recurrent", TORCH_BOX(&relax_recurrent));
}

}  // namespace memtorch::bindings
