#include "cpu/resistive.h"

#include "bindings/training.h"

namespace memtorch::bindings {

static Trained train_resistive(Tensor input, Tensor target, Tensor nudges, int64_t batch_size,
                               Tensors tensors, Numbers settings, Shape counters, Tensors state,
                               Numbers scheme, Numbers rates, bool centred, Numbers free,
                               Numbers nudged, double load, bool metered) {
  ResistiveProblem p{};
  p.load = load, p.metered = metered;
  return train({input, target, nudges, batch_size, tensors, settings, counters, state, scheme,
                rates, centred, free, nudged},
               p, [&] { return memtorch::train_resistive(p); });
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "train_resistive(Tensor input, Tensor target, Tensor nudges, int batch_size, "
      "Tensor(a!)[] crossbars, float[] settings, int[] counters, Tensor(b!)[] state, "
      "float[] scheme, float[] rates, bool centred, float[] free, float[] nudged, float load, "
      "bool metered) -> (Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("train_resistive", TORCH_BOX(&train_resistive));
}

}  // namespace memtorch::bindings
