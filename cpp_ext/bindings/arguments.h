// Checks that turn an op's arguments into pointers. Past them, no kernel leaves its arrays.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cstring>
#include <optional>
#include <span>
#include <vector>

#include "cpu/crossbar.h"

namespace memtorch::bindings {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Tensors = std::vector<Tensor>;
using Shape = std::vector<int64_t>;
using Numbers = std::vector<double>;

template <class T>
constexpr ScalarType kType = std::is_same_v<T, float>     ? ScalarType::Float
                             : std::is_same_v<T, int32_t> ? ScalarType::Int
                                                          : ScalarType::Long;

template <class T = float>
T* pointer(const Tensor& tensor, const Shape& shape, const char* name) {
  STD_TORCH_CHECK(tensor.is_cpu() && tensor.is_contiguous(), name,
                  " must be a contiguous CPU tensor");
  STD_TORCH_CHECK(tensor.scalar_type() == kType<T>, name, " has the wrong dtype");
  STD_TORCH_CHECK(std::ranges::equal(tensor.sizes(), shape), name, " has the wrong shape");
  STD_TORCH_CHECK(tensor.numel() > 0, name, " is empty");
  return static_cast<T*>(tensor.data_ptr());
}

inline std::pair<int64_t, int64_t> matrix_shape(const Tensor& tensor, const char* name) {
  STD_TORCH_CHECK(tensor.dim() == 2, name, " must be a matrix");
  return {tensor.size(0), tensor.size(1)};
}

template <class T = float>
Tensor empty(const Tensor& like, const Shape& shape) {
  return torch::stable::new_empty(like, shape, kType<T>);
}

// Record number `index` of the `count` that lie one after another in `numbers`.
template <class Record>
Record unpack(const Numbers& numbers, const char* name, size_t index = 0, size_t count = 1) {
  constexpr size_t kFields = sizeof(Record) / sizeof(double);
  STD_TORCH_CHECK(numbers.size() == count * kFields, name, " must hold ", count * kFields,
                  " numbers");
  Record record;
  std::memcpy(&record, numbers.data() + index * kFields, sizeof record);
  return record;
}

inline Crossbar crossbar(const Tensor& g_pos, const Tensor& g_neg, const Tensor& remainder,
                         const Tensor& pulses, Shape shape, const PulseSettings& settings,
                         int64_t seed, int64_t writes) {
  STD_TORCH_CHECK(g_pos.numel() <= kMaxPairs, "a crossbar holds at most ", kMaxPairs, " pairs");
  STD_TORCH_CHECK(settings.g_max > settings.g_min && settings.gain > 0 && settings.steps >= 1 &&
                      settings.steps <= 1e6 && settings.tries <= 1e7,
                  "settings are out of range");
  Shape both_sides = shape;
  both_sides.insert(both_sides.begin(), 2);
  return {pointer(g_pos, shape, "g_pos"),
          pointer(g_neg, shape, "g_neg"),
          pointer(remainder, shape, "remainder"),
          pointer<int32_t>(pulses, both_sides, "pulses"),
          g_pos.numel(),
          settings,
          static_cast<uint64_t>(seed),
          static_cast<uint64_t>(writes)};
}

// From `CrossbarState.arguments()`: the four tensors, the settings, and the seed and writes.
inline Crossbar crossbar(const Tensors& t, const Numbers& settings, const Shape& counters,
                         Shape shape) {
  STD_TORCH_CHECK(t.size() == 4 && counters.size() == 2, "a crossbar has 4 tensors and 2 counters");
  return crossbar(t[0], t[1], t[2], t[3], shape, unpack<PulseSettings>(settings, "settings"),
                  counters[0], counters[1]);
}

inline Tensor counted(const Tensor& like, int64_t count) {
  Tensor result = empty<int64_t>(like, {});
  *pointer<int64_t>(result, {}, "count") = count;
  return result;
}

}  // namespace memtorch::bindings
