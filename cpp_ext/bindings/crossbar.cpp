#include "cpu/crossbar.h"

#include "bindings/arguments.h"

namespace memtorch::bindings {

static Tensor follow(Tensor weight, Tensor baseline, Tensors tensors, Numbers settings,
                     Shape counters) {
  const Shape shape(weight.sizes().begin(), weight.sizes().end());
  return counted(weight, memtorch::follow(crossbar(tensors, settings, counters, shape),
                                          pointer(weight, shape, "weight"),
                                          pointer(baseline, shape, "baseline")));
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "follow(Tensor(a!) weight, Tensor(b!) baseline, Tensor(c!)[] crossbar, float[] settings, "
      "int[] counters) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) { m.impl("follow", TORCH_BOX(&follow)); }

}  // namespace memtorch::bindings
