// Checks that turn an op's arguments into pointers. Past them, no kernel leaves its arrays.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/crossbar.h"

namespace memtorch::bindings {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Tensors = std::vector<Tensor>;
using Shape = std::vector<int64_t>;
using Numbers = std::vector<double>;

template <class T>
constexpr ScalarType kType = std::is_same_v<T, float>     ? ScalarType::Float
                             : std::is_same_v<T, double>  ? ScalarType::Double
                             : std::is_same_v<T, int32_t> ? ScalarType::Int
                                                          : ScalarType::Long;

// Whether the kernels can reach this tensor. Each library defines it.
bool is_here(const Tensor& tensor);

template <class T = float>
T* pointer(const Tensor& tensor, const Shape& shape, const char* name) {
  STD_TORCH_CHECK(is_here(tensor), name, " is on another device");
  STD_TORCH_CHECK(tensor.is_contiguous(), name, " must be contiguous");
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

// A line for each record that an op takes, with its name and those of its fields.
inline std::string& records() {
  static std::string lines = std::string(PulseSettings::kNames) + ", curve_up, curve_down";
  return lines;
}

template <class Record>
inline const bool kListed = !records().append("\n").append(Record::kNames).empty();

template <class Record>
Record unpack(const Numbers& numbers, const char* name) {
  (void)kListed<Record>;  // which is set when the library loads
  constexpr size_t kFields = sizeof(Record) / sizeof(double);
  STD_TORCH_CHECK(numbers.size() == kFields, name, " must hold ", kFields, " numbers");
  STD_TORCH_CHECK(std::ranges::all_of(numbers, [](double x) { return std::abs(x) <= 1e18; }), name,
                  " must be finite");
  Record record;
  std::memcpy(&record, numbers.data(), sizeof record);
  return record;
}

// Takes one crossbar's settings from the front of `numbers`.
inline PulseSettings take_settings(std::span<const double>& numbers) {
  const auto take = [&](void* to, size_t count) {
    STD_TORCH_CHECK(numbers.size() >= count, "settings must hold more numbers");
    STD_TORCH_CHECK(
        std::ranges::none_of(numbers.first(count), [](double x) { return std::isnan(x); }),
        "settings must not be NaN");
    std::copy_n(reinterpret_cast<const char*>(numbers.data()), count * sizeof(double),
                static_cast<char*>(to));
    numbers = numbers.subspan(count);
  };
  PulseSettings s{};
  take(&s, offsetof(PulseSettings, curve_up) / sizeof(double));
  for (Curve* curve : {&s.curve_up, &s.curve_down}) {
    double knots;
    take(&knots, 1);
    STD_TORCH_CHECK(knots == 0 || (knots >= 2 && knots <= kMaxKnots), "a curve must have up to ",
                    kMaxKnots, " knots");
    take(curve->covered, curve->knots = static_cast<int>(knots));
  }
  STD_TORCH_CHECK(
      s.g_max > s.g_min && s.gain > 0 && s.steps >= 1 && s.steps <= 1e6 && s.tries <= 1e7,
      "settings must be within their ranges");
  return s;
}

// From `CrossbarState.arguments()` of one crossbar or of several, joined: five tensors each, their
// settings, and the seed and writes of each.
inline std::vector<Crossbar> crossbars(const Tensors& tensors, std::span<const double> settings,
                                       const Shape& counters, const std::vector<Shape>& shapes) {
  STD_TORCH_CHECK(tensors.size() == 5 * shapes.size() && counters.size() == 2 * shapes.size(),
                  "a crossbar must have 5 tensors and 2 counters");
  std::vector<Crossbar> found;
  for (size_t n = 0; n < shapes.size(); ++n) {
    const Tensor* t = &tensors[5 * n];
    STD_TORCH_CHECK(t[0].numel() <= kMaxPairs, "a crossbar holds at most ", kMaxPairs, " pairs");
    Shape both_sides = shapes[n];
    both_sides.insert(both_sides.begin(), 2);
    found.push_back(
        {pointer(t[0], shapes[n], "g_pos"), pointer(t[1], shapes[n], "g_neg"),
         pointer(t[2], shapes[n], "remainder"), pointer<int32_t>(t[3], both_sides, "pulses"),
         pointer<int64_t>(t[4], {kCounts}, "tally"), t[0].numel(),
         shapes[n].empty() ? 1 : shapes[n][0], take_settings(settings),
         static_cast<uint64_t>(counters[2 * n]), static_cast<uint64_t>(counters[2 * n + 1])});
  }
  STD_TORCH_CHECK(settings.empty(), "settings must hold fewer numbers");
  return found;
}

inline Shape shape_of(const Tensor& tensor) {
  return {tensor.sizes().begin(), tensor.sizes().end()};
}

inline Crossbar crossbar(const Tensors& tensors, const Numbers& settings, const Shape& counters,
                         Shape shape) {
  return crossbars(tensors, settings, counters, {shape})[0];
}

inline Tensor counted(const Tensor& like, int64_t count) {
  Tensor result = empty<int64_t>(like, {});
  *pointer<int64_t>(result, {}, "count") = count;
  return result;
}

}  // namespace memtorch::bindings
