// A double for each lane of a vector of floats. It is two registers by name, because GCC keeps a
// vector type that is wider than a register in memory.
#pragma once

#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

struct Doubles {
  using Half = double __attribute__((vector_size(4 * kLanes)));

  Doubles() = default;
  Doubles(Half first, Half second) : first(first), second(second) {}
  Doubles(double x) : Doubles(x - Half{}, x - Half{}) {}

  Half first, second;
};

inline Doubles operator+(Doubles a, Doubles b) { return {a.first + b.first, a.second + b.second}; }
inline Doubles operator-(Doubles a, Doubles b) { return {a.first - b.first, a.second - b.second}; }
inline Doubles operator*(Doubles a, Doubles b) { return {a.first * b.first, a.second * b.second}; }
inline Doubles operator/(Doubles a, Doubles b) { return {a.first / b.first, a.second / b.second}; }

#if defined(__AVX2__) && !defined(__AVX512F__)
inline Doubles widened(Floats v) {
  return {_mm256_cvtps_pd(_mm256_castps256_ps128(v)), _mm256_cvtps_pd(_mm256_extractf128_ps(v, 1))};
}

inline Floats narrowed(Doubles v) {
  return _mm256_set_m128(_mm256_cvtpd_ps(v.second), _mm256_cvtpd_ps(v.first));
}
#else
using Whole = double __attribute__((vector_size(8 * kLanes)));

inline Doubles widened(Floats v) {
  return __builtin_bit_cast(Doubles, __builtin_convertvector(v, Whole));
}

inline Floats narrowed(Doubles v) {
  return __builtin_convertvector(__builtin_bit_cast(Whole, v), Floats);
}
#endif

}  // namespace
}  // namespace memtorch
