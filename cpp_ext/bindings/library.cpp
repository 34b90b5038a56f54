// The op namespace, and what the kernels take from torch.
#include "bindings/arguments.h"

namespace memtorch {

void parallel_for(int64_t count, const std::function<void(int64_t, int64_t)>& body) {
  torch::stable::parallel_for(0, count, 1, body);
}

static std::string instruction_set() { return simd().name; }

STABLE_TORCH_LIBRARY(memtorch_eqprop, m) { m.def("instruction_set() -> str"); }

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CompositeExplicitAutograd, m) {
  m.impl("instruction_set", TORCH_BOX(&instruction_set));
}

}  // namespace memtorch
