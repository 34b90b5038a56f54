// The op namespace, and what the kernels take from torch.
#include "bindings/shared.h"
#include "cpu/parallel.h"
#include "cpu/simd.h"

namespace memtorch {

void run_on_threads(int64_t count, const Shares& body) {
  torch::stable::parallel_for(0, count, 1, body);
}

std::shared_ptr<void> bindings::go_to(const Tensor&) { return nullptr; }

bool bindings::is_here(const Tensor& tensor) { return tensor.is_cpu(); }

static std::string instruction_set() { return simd().name; }

static std::string records() { return bindings::records(); }

STABLE_TORCH_LIBRARY(memtorch_eqprop, m) {
  m.def("instruction_set() -> str");
  m.def("records() -> str");
  bindings::define_shared_ops(m);
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) { bindings::implement_shared_ops(m); }

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CompositeExplicitAutograd, m) {
  m.impl("instruction_set", TORCH_BOX(&instruction_set));
  m.impl("records", TORCH_BOX(&records));
}

}  // namespace memtorch
