// The vector type of the instruction set being compiled.
//
// Everything in this folder has internal linkage and uses no library template: the linker would keep
// one copy of a shared function, perhaps one with instructions that the processor lacks.
#pragma once

#include <cstdint>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace memtorch {
namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kRegisters = 16;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));

#define MEMTORCH_UNROLL _Pragma("GCC unroll 16")

inline Floats load(const float* from) {
  Floats v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

inline void store(float* to, Floats v) { __builtin_memcpy(to, &v, sizeof v); }

inline Floats splat(float x) { return x - Floats{}; }

inline Floats multiply_add(Floats a, Floats b, Floats c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_ps(a, b, c);
#else
  return a * b + c;
#endif
}

// NaN stays NaN.
inline Floats clamp(Floats x, Floats low, Floats high) {
  x = low > x ? low : x;
  return high < x ? high : x;
}

// The bits of abs(x). As integers they sort like the numbers, with NaN above infinity.
inline Ints magnitude(Floats x) { return reinterpret_cast<Ints>(x) & 0x7FFFFFFF; }

inline Ints maximum(Ints a, Ints b) { return a > b ? a : b; }

// One bit for each lane in which a > b.
inline uint32_t lanes_above(Ints a, Ints b) {
#if defined(__AVX512F__)
  return _mm512_cmpgt_epi32_mask(reinterpret_cast<__m512i>(a), reinterpret_cast<__m512i>(b));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(reinterpret_cast<__m256>(a > b));
#else
  uint32_t bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= uint32_t{a[lane] > b[lane]} << lane;
  return bits;
#endif
}

inline Bits lane_numbers() {
  Bits numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Combines all lanes, halving the distance between partners each time.
template <int kDistance = kLanes / 2, class Vector, class Combine>
inline auto fold(Vector v, Combine combine) {
  Vector partner{};
  MEMTORCH_UNROLL
  for (int lane = 0; lane < kLanes; ++lane) partner[lane] = v[lane ^ kDistance];
  v = combine(v, partner);
  if constexpr (kDistance > 1) {
    return fold<kDistance / 2>(v, combine);
  } else {
    return +v[0];
  }
}

inline float sum(Floats v) {
  return fold(v, [](Floats a, Floats b) { return a + b; });
}

// Calls body.operator()<count>() for a count from 1 to kMost that is known only at run time.
template <int kMost, class Body>
inline void with_constant(int64_t count, Body body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_constant<kMost - 1>(count, body);
  }
  body.template operator()<kMost>();
}

}  // namespace
}  // namespace memtorch
