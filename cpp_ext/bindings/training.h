// Turns the arguments that the ops for training a stack of layers share into a Training.
#pragma once

#include "bindings/schemes.h"
#include "cpu/training.h"

namespace memtorch::bindings {

using Trained = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

struct TrainingArguments {
  const Tensor &input, &target, &nudges;
  int64_t batch_size;
  const Tensors& tensors;
  const Numbers& settings;
  const Shape& counters;
  const Tensors& state;
  const Numbers &scheme, &rates;
  bool centred;
  const Numbers &free, &nudged;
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
  p.nudges = pointer(a.nudges, {divide_up(p.samples, p.batch_size)}, "nudges");
  p.centred = a.centred;
  p.free = unpack<Dynamics>(a.free, "free");
  p.nudged = unpack<Dynamics>(a.nudged, "nudged");

  const auto filled = [&]<class T>(const Shape& shape, T*& data, T value) {
    Tensor result = empty<T>(a.input, shape);
    std::fill_n(data = pointer<T>(result, shape, "a result"), result.numel(), value);
    return result;
  };
  // The samples after a failure keep these NaNs.
  Tensor output = filled({p.samples, p.sizes.back()}, p.output, NAN);
  Tensor residual = filled({p.samples}, p.residual, NAN);
  Tensor steps = filled({2, p.samples}, p.steps, int64_t{0});
  Tensor meters = filled({layers}, p.meters, 0.0);
  return {output, residual, steps, meters, counted(a.input, kernel())};
}

}  // namespace memtorch::bindings
