// Registers the CUDA kernels for ops that the CPU's library has defined.
#include "cuda/library.h"

#include <torch/csrc/stable/accelerator.h>

#include "bindings/shared.h"

namespace memtorch {

namespace accelerator = torch::stable::accelerator;

void* current_stream() {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(
      aoti_torch_get_current_cuda_stream(accelerator::getCurrentDeviceIndex(), &stream));
  return stream;
}

std::shared_ptr<float> allocate(int64_t count) {
  const torch::stable::Device device(torch::headeronly::DeviceType::CUDA,
                                     accelerator::getCurrentDeviceIndex());
  const auto tensor = std::make_shared<bindings::Tensor>(
      torch::stable::empty({count}, bindings::ScalarType::Float, std::nullopt, device));
  return {tensor, static_cast<float*>(tensor->data_ptr())};
}

std::shared_ptr<void> bindings::go_to(const Tensor& tensor) {
  STD_TORCH_CHECK(tensor.is_cuda(), "all tensors must be on one device");
  return std::make_shared<accelerator::DeviceGuard>(tensor.get_device_index());
}

bool bindings::is_here(const Tensor& tensor) {
  return tensor.is_cuda() && tensor.get_device_index() == accelerator::getCurrentDeviceIndex();
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CUDA, m) { bindings::implement_shared_ops(m); }

}  // namespace memtorch
