// The AVX-512 intrinsics that vector.h uses, lane by lane, as Intel's manual defines them. With
// these, the loops for 16 lanes and 32 registers can be tested on a processor without AVX-512.
#pragma once

#include <cstdint>

namespace {

using __m512 = float __attribute__((vector_size(64)));
using __m512i = int32_t __attribute__((vector_size(64)));

template <class Lane>
__m512 masked(uint16_t mask, Lane lane) {
  __m512 result{};
  for (int i = 0; i < 16; ++i) {
    if (mask >> i & 1) result[i] = lane(i);
  }
  return result;
}

inline __m512 _mm512_maskz_loadu_ps(uint16_t mask, const float* from) {
  return masked(mask, [&](int i) { return from[i]; });
}

inline void _mm512_mask_storeu_ps(float* to, uint16_t mask, __m512 v) {
  masked(mask, [&](int i) { return to[i] = v[i]; });
}

[[gnu::noinline]] inline __m512 _mm512_fmadd_ps(__m512 a, __m512 b, __m512 c) {
  return masked(0xFFFF, [&](int i) { return __builtin_fmaf(a[i], b[i], c[i]); });
}

// If either is NaN, these two give the second.
[[gnu::noinline]] inline __m512 _mm512_maskz_min_ps(uint16_t mask, __m512 a, __m512 b) {
  return masked(mask, [&](int i) { return a[i] < b[i] ? a[i] : b[i]; });
}

[[gnu::noinline]] inline __m512 _mm512_maskz_max_ps(uint16_t mask, __m512 a, __m512 b) {
  return masked(mask, [&](int i) { return a[i] > b[i] ? a[i] : b[i]; });
}

[[gnu::noinline]] inline uint16_t _mm512_cmpgt_epi32_mask(__m512i a, __m512i b) {
  uint16_t mask = 0;
  for (int i = 0; i < 16; ++i) mask |= (a[i] > b[i]) << i;
  return mask;
}

}  // namespace
