#include "bindings/arguments.h"

namespace memtorch::bindings {

static void program(Tensor request, Tensors tensors, Numbers settings, Shape counters) {
  const Shape shape(request.sizes().begin(), request.sizes().end());
  memtorch::program(crossbar(tensors, settings, counters, shape),
                    pointer(request, shape, "request"));
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("program(Tensor request, Tensor(a!)[] crossbar, float[] settings, int[] counters) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) { m.impl("program", TORCH_BOX(&program)); }

}  // namespace memtorch::bindings
