// The emulated kernels as torch.ops.memtorch_emulated, through the real bindings.
#include "bindings/shared.h"

namespace memtorch::bindings {

std::shared_ptr<void> go_to(const Tensor&) { return nullptr; }
bool is_here(const Tensor& tensor) { return tensor.is_cpu(); }

STABLE_TORCH_LIBRARY(memtorch_emulated, m) { define_shared_ops(m); }
STABLE_TORCH_LIBRARY_IMPL(memtorch_emulated, CPU, m) { implement_shared_ops(m); }

}  // namespace memtorch::bindings
