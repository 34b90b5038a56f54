#include "cpu/relaxation/hopfield.h"

#include "bindings/shared.h"
#include "bindings/training.h"
#include "cpu/relaxation/analog.h"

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

static std::vector<ReadSettings> readings_of(const Numbers& numbers, size_t count) {
  constexpr size_t kFields = sizeof(ReadSettings) / sizeof(double);
  STD_TORCH_CHECK(numbers.size() == kFields * count, "each weight must have a reading");
  std::vector<ReadSettings> found;
  for (auto first = numbers.begin(); first != numbers.end(); first += kFields) {
    found.push_back(unpack<ReadSettings>({first, first + kFields}, "a reading"));
  }
  return found;
}

// Each weight has three `moments` (its variance, and the loads of its rows and columns) and two
// keys.
static std::tuple<Tensor, Tensor, Tensor> relax_analog(Tensor drive, Tensors weights,
                                                       Tensors biases, Tensors states,
                                                       std::optional<Tensor> target, double nudge,
                                                       Numbers dynamics, Tensors moments,
                                                       Numbers readings, Shape keys) {
  STD_TORCH_CHECK(moments.size() == 3 * weights.size() && keys.size() == 2 * weights.size(),
                  "each weight must have its moments and keys");
  double* energy;
  Tensor joules =
      filled(drive, {matrix_shape(drive, "drive").first, std::ssize(states)}, energy, 0.0);
  const auto kernel = [&](const RelaxProblem& p) {
    std::vector<AnalogRead> reads;
    for (const ReadSettings& reading : readings_of(readings, weights.size())) {
      const int64_t l = reads.size(), rows = p.sizes[l + 1], columns = p.sizes[l];
      reads.push_back({reading,
                       pointer(moments[3 * l], {rows, columns}, "a variance"),
                       pointer(moments[3 * l + 1], {rows}, "loads"),
                       pointer(moments[3 * l + 2], {columns}, "loads"),
                       {uint64_t(keys[2 * l]), uint64_t(keys[2 * l + 1])}});
    }
    memtorch::relax_analog(p, reads, unpack<Dynamics>(dynamics, "dynamics"), energy);
  };
  const auto [steps, residual] =
      relax_stack(drive, weights, &biases, states, target, nudge, kernel);
  return {steps, residual, joules};
}

static Trained train_eqprop(Tensor input, Tensor target, Tensor nudges, int64_t batch_size,
                            Numbers rates, Numbers free, Numbers nudged, Tensors tensors,
                            Numbers settings, Shape counters, Tensors state, Numbers scheme,
                            Tensors biases, Numbers readings, Shape reads) {
  STD_TORCH_CHECK(biases.size() == rates.size() && reads.size() == rates.size(),
                  "each layer must have a bias, a rate and its reads");
  HopfieldTraining p{};
  p.readings = readings_of(readings, readings.empty() ? 0 : reads.size());
  p.reads = reads;
  const auto kernel = [&] {
    for (size_t l = 0; l < biases.size(); ++l) {
      p.biases.push_back(pointer(biases[l], {p.sizes[l]}, "a bias"));
    }
    return memtorch::train(p);
  };
  return train({input, target, nudges, batch_size, rates, free, nudged, tensors, settings, counters,
                state, scheme},
               p, kernel);
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("project(Tensor input, Tensor weight, Tensor bias) -> Tensor");
  m.def(
      "relax_analog(Tensor drive, Tensor[] weights, Tensor[] biases, Tensor(a!)[] states, "
      "Tensor? target, float nudge, float[] dynamics, Tensor[] moments, float[] readings, "
      "int[] keys) -> (Tensor, Tensor, Tensor)");
  m.def(
      "train_eqprop(Tensor input, Tensor target, Tensor nudges, int batch_size, float[] rates, "
      "float[] free, float[] nudged, Tensor(a!)[] crossbars, float[] settings, int[] counters, "
      "Tensor(c!)[] state, float[] scheme, Tensor(b!)[] biases, float[] readings, int[] reads) -> "
      "(Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("project", TORCH_BOX(&project));
  m.impl("relax_analog", TORCH_BOX(&relax_analog));
  m.impl("train_eqprop", TORCH_BOX(&train_eqprop));
}

}  // namespace memtorch::bindings
