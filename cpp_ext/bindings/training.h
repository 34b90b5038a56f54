// Turns the arguments that the ops for training a stack of layers share into a Training.
#pragma once

#include "bindings/schemes.h"
#include "cpu/training/loop.h"

namespace memtorch::bindings {

template <class T>
Tensor filled(const Tensor& like, const Shape& shape, T*& data, T value) {
  Tensor result = empty<T>(like, shape);
  std::fill_n(data = pointer<T>(result, shape, "a result"), result.numel(), value);
  return result;
}

// Fills in `p` for outputs like the target, and returns those, the steps and the residuals.
inline std::tuple<Tensor, Tensor, Tensor> prepare(Phases& p, const Tensor& target,
                                                  const Numbers& free, const Numbers& nudged) {
  p.samples = target.size(0);
  p.free = unpack<Dynamics>(free, "free"), p.nudged = unpack<Dynamics>(nudged, "nudged");
  return {filled(target, {p.samples, target.size(1)}, p.output, NAN),  // which stay after a failure
          filled(target, {2, p.samples}, p.steps, int64_t{0}),
          filled(target, {2, p.samples}, p.residual, 0.0f)};
}

using Trained = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

struct TrainingArguments {
  const Tensor &input, &target, &nudges;
  int64_t batch_size;
  const Numbers &rates, &free, &nudged;
  const Tensors& tensors;
  const Numbers& settings;
  const Shape& counters;
  const Tensors& state;
  const Numbers& scheme;
};

// Fills in `p`, and runs `kernel`, which returns the layer that failed or -1.
Trained train(const TrainingArguments& a, Training& p, auto kernel) {
  const int64_t layers = std::ssize(a.rates);
  STD_TORCH_CHECK(layers > 0 && std::ssize(a.tensors) >= 5 * layers, "each layer must have a rate");
  STD_TORCH_CHECK(a.batch_size > 0, "batch_size must be positive");
  std::tie(p.samples, p.inputs) = matrix_shape(a.input, "input");
  p.input = pointer(a.input, {p.samples, p.inputs}, "input");
  p.batch_size = std::min(a.batch_size, p.samples);
  std::vector<Shape> shapes;
  for (int64_t l = 0; l < layers; ++l) {
    const int64_t below = l ? p.sizes.back() : p.inputs;
    p.sizes.push_back(matrix_shape(a.tensors[5 * l], "g_pos").first);
    shapes.push_back({p.sizes.back(), below});
  }
  if (a.scheme.empty()) {
    p.crossbars = crossbars(a.tensors, a.settings, a.counters, shapes);
  } else {
    p.schemes = schemes(a.tensors, a.settings, a.counters, a.state, a.scheme, shapes);
    for (const Scheme& each : p.schemes) p.crossbars.push_back(each.array);
  }
  p.rates = a.rates;
  p.target = pointer(a.target, {p.samples, p.sizes.back()}, "target");
  p.nudges = pointer(a.nudges, {divide_up(p.samples, p.batch_size), 2}, "nudges");
  const auto [output, steps, residual] = prepare(p, a.target, a.free, a.nudged);
  Tensor meters = filled(a.input, {layers}, p.meters, 0.0);
  return {output, steps, residual, meters, counted(a.input, kernel())};
}

}  // namespace memtorch::bindings
