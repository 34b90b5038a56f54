#include "bindings/shared.h"
#include "bindings/training.h"
#include "cpu/relaxation/circuit.h"

namespace memtorch::bindings {

static std::tuple<Tensor, Tensor> relax_resistive(Tensor drive, Tensor below, Tensors weights,
                                                  Tensors states, std::optional<Tensor> target,
                                                  double nudge, double load, Numbers dynamics) {
  return relax_stack(drive, weights, nullptr, states, target, nudge, [&](const RelaxProblem& p) {
    relax_circuit(p, pointer(below, {p.sizes[0]}, "below"), load,
                  unpack<Dynamics>(dynamics, "dynamics"));
  });
}

static Trained train_resistive(Tensor input, Tensor target, Tensor nudges, int64_t batch_size,
                               Numbers rates, Numbers free, Numbers nudged, Tensors tensors,
                               Numbers settings, Shape counters, Tensors state, Numbers scheme,
                               double load, bool metered) {
  ResistiveTraining p{};
  p.load = load, p.metered = metered;
  return train({input, target, nudges, batch_size, rates, free, nudged, tensors, settings, counters,
                state, scheme},
               p, [&] { return memtorch::train(p); });
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "relax_resistive(Tensor drive, Tensor below, Tensor[] weights, Tensor(a!)[] states, "
      "Tensor? target, float nudge, float load, float[] dynamics) -> (Tensor, Tensor)");
  m.def(
      "train_resistive(Tensor input, Tensor target, Tensor nudges, int batch_size, float[] rates, "
      "float[] free, float[] nudged, Tensor(a!)[] crossbars, float[] settings, int[] counters, "
      "Tensor(b!)[] state, float[] scheme, float load, bool metered) -> "
      "(Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("relax_resistive", TORCH_BOX(&relax_resistive));
  m.impl("train_resistive", TORCH_BOX(&train_resistive));
}

}  // namespace memtorch::bindings
