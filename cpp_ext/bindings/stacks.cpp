// The ops for a stack of dense layers: a Hopfield network, or a resistive one.
#include "bindings/schemes.h"
#include "bindings/shared.h"
#include "bindings/training.h"
#include "cpu/relaxation/analog.h"
#include "cpu/relaxation/circuit.h"
#include "cpu/relaxation/hopfield.h"
#include "cpu/training/loop.h"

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

static std::tuple<Tensor, Tensor> relax_resistive(Tensor drive, Tensor below, Tensors weights,
                                                  Tensors states, std::optional<Tensor> target,
                                                  double nudge, double load, Numbers dynamics) {
  return relax_stack(drive, weights, nullptr, states, target, nudge, [&](const RelaxProblem& p) {
    relax_circuit(p, pointer(below, {p.sizes[0]}, "below"), load,
                  unpack<Dynamics>(dynamics, "dynamics"));
  });
}

static int64_t hopfield(const Training& common, Tensors biases, Numbers readings, Shape reads) {
  STD_TORCH_CHECK(biases.size() == common.rates.size() && reads.size() == biases.size(),
                  "each layer must have a bias, a rate and its reads");
  HopfieldTraining p{common, {}, readings_of(readings, readings.empty() ? 0 : reads.size()), reads};
  for (size_t l = 0; l < biases.size(); ++l) {
    p.biases.push_back(pointer(biases[l], {p.sizes[l]}, "a bias"));
  }
  return memtorch::train(p);
}

static int64_t resistive(const Training& common, double load, bool metered) {
  return memtorch::train(ResistiveTraining{common, float(load), metered});
}

// `physics` takes the arguments that are its own, and returns the layer that failed or -1.
template <auto physics, class... Own>
static std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor> train(
    Tensor input, Tensor target, Tensor nudges, int64_t batch_size, Numbers rates, Numbers free,
    Numbers nudged, Tensors tensors, Numbers settings, Shape counters, Tensors state,
    Numbers scheme, Own... own) {
  Training p{};
  const int64_t layers = std::ssize(rates);
  STD_TORCH_CHECK(layers > 0 && std::ssize(tensors) >= 5 * layers, "each layer must have a rate");
  STD_TORCH_CHECK(batch_size > 0, "batch_size must be positive");
  std::tie(p.samples, p.inputs) = matrix_shape(input, "input");
  p.input = pointer(input, {p.samples, p.inputs}, "input");
  p.batch_size = std::min(batch_size, p.samples);
  std::vector<Shape> shapes;
  for (int64_t l = 0; l < layers; ++l) {
    const int64_t below = l ? p.sizes.back() : p.inputs;
    p.sizes.push_back(matrix_shape(tensors[5 * l], "g_pos").first);
    shapes.push_back({p.sizes.back(), below});
  }
  if (scheme.empty()) {
    p.crossbars = crossbars(tensors, settings, counters, shapes);
  } else {
    p.schemes = schemes(tensors, settings, counters, state, scheme, shapes);
    for (const Scheme& each : p.schemes) p.crossbars.push_back(each.array);
  }
  p.rates = rates;
  p.target = pointer(target, {p.samples, p.sizes.back()}, "target");
  p.nudges = pointer(nudges, {divide_up(p.samples, p.batch_size), 2}, "nudges");
  const auto [output, steps, residual] = prepare(p, target, free, nudged);
  Tensor meters = filled(input, {layers}, p.meters, 0.0);
  return {output, steps, residual, meters, counted(input, physics(p, own...))};
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("project(Tensor input, Tensor weight, Tensor bias) -> Tensor");
  m.def(
      "relax_analog(Tensor drive, Tensor[] weights, Tensor[] biases, Tensor(a!)[] states, "
      "Tensor? target, float nudge, float[] dynamics, Tensor[] moments, float[] readings, "
      "int[] keys) -> (Tensor, Tensor, Tensor)");
  m.def(
      "relax_resistive(Tensor drive, Tensor below, Tensor[] weights, Tensor(a!)[] states, "
      "Tensor? target, float nudge, float load, float[] dynamics) -> (Tensor, Tensor)");
  const auto training = [&](std::string name, std::string own) {
    name +=
        "(Tensor input, Tensor target, Tensor nudges, int batch_size, float[] rates, "
        "float[] free, float[] nudged, Tensor(a!)[] crossbars, float[] settings, int[] counters, "
        "Tensor(b!)[] state, float[] scheme, ";
    m.def((name + own + ") -> (Tensor, Tensor, Tensor, Tensor, Tensor)").c_str());
  };
  training("train_eqprop", "Tensor(c!)[] biases, float[] readings, int[] reads");
  training("train_resistive", "float load, bool metered");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("project", TORCH_BOX(&project));
  m.impl("relax_analog", TORCH_BOX(&relax_analog));
  m.impl("relax_resistive", TORCH_BOX(&relax_resistive));
  m.impl("train_eqprop", TORCH_BOX((&train<hopfield, Tensors, Numbers, Shape>)));
  m.impl("train_resistive", TORCH_BOX((&train<resistive, double, bool>)));
}

}  // namespace memtorch::bindings
