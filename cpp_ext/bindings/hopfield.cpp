#include "bindings/training.h"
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

static Trained train_eqprop(Tensor input, Tensor target, Tensor nudges, int64_t batch_size,
                            Tensors tensors, Numbers settings, Shape counters, Tensors state,
                            Numbers scheme, Tensors biases, Numbers rates, bool centred,
                            Numbers free, Numbers nudged, Numbers readings, Shape reads) {
  constexpr size_t kFields = sizeof(ReadSettings) / sizeof(double);
  STD_TORCH_CHECK(biases.size() == rates.size() && reads.size() == rates.size() &&
                      (readings.empty() || readings.size() == kFields * reads.size()),
                  "each layer must have a bias, a rate and its reads");
  EqPropProblem p{};
  for (auto first = readings.begin(); first != readings.end(); first += kFields) {
    p.readings.push_back(unpack<ReadSettings>({first, first + kFields}, "a reading"));
  }
  p.reads = reads;
  return train({input, target, nudges, batch_size, tensors, settings, counters, state, scheme,
                rates, centred, free, nudged},
               p, [&] {
                 for (size_t l = 0; l < biases.size(); ++l) {
                   p.biases.push_back(pointer(biases[l], {p.sizes[l]}, "a bias"));
                 }
                 return memtorch::train_eqprop(p);
               });
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("project(Tensor input, Tensor weight, Tensor bias) -> Tensor");
  m.def(
      "train_eqprop(Tensor input, Tensor target, Tensor nudges, int batch_size, "
      "Tensor(a!)[] crossbars, float[] settings, int[] counters, Tensor(c!)[] state, "
      "float[] scheme, Tensor(b!)[] biases, float[] rates, "
      "bool centred, float[] free, float[] nudged, float[] readings, int[] reads) -> "
      "(Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("project", TORCH_BOX(&project));
  m.impl("train_eqprop", TORCH_BOX(&train_eqprop));
}

}  // namespace memtorch::bindings
