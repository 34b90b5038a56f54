#include "bindings/arguments.h"

namespace memtorch::bindings {

static void program(Tensor request, Tensor g_pos, Tensor g_neg, Tensor remainder, Tensor pulses,
                    Numbers settings, int64_t seed, int64_t writes) {
  const Shape shape(g_pos.sizes().begin(), g_pos.sizes().end());
  const Crossbar target = crossbar(g_pos, g_neg, remainder, pulses, shape,
                                   unpack<PulseSettings>(settings, "settings"), seed, writes);
  memtorch::program(target, pointer(request, shape, "request"));
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "program(Tensor request, Tensor(a!) g_pos, Tensor(b!) g_neg, Tensor(c!) remainder, "
      "Tensor(d!) pulses, float[] settings, int seed, int writes) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) { m.impl("program", TORCH_BOX(&program)); }

}  // namespace memtorch::bindings
