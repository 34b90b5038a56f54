// The converters and the noise of a read. crossbar/reading/matrix.py defines them.
#pragma once

#include "common/random.h"
#include "cpu/simd.h"
#include "cpu/simd/functions.h"

namespace memtorch {
namespace {

// Calls body(first element, elements from there on) for each vector of a row.
template <class Body>
[[gnu::always_inline]] inline void along_row(int64_t count, Body body) {
  int64_t at = 0;
  for (; at + kLanes <= count; at += kLanes) body(at, kLanes);
  if (at < count) body(at, count - at);
}

inline float full_scale(Ints largest, Converter c) {
  float scale = 1e-30f;  // which keeps levels / scale finite
  raise_to(scale, largest);
  return c.limit ? c.limit : scale;
}

inline Floats converted(Floats v, Converter c, float scale) {
  if (c.limit) v = clamp(v, splat(-c.limit), splat(c.limit));
  return c.levels ? (v * (c.levels / scale) + kRounder - kRounder) * (scale / c.levels) : v;
}

inline Floats square_root(Floats v) {
  for (int lane = 0; lane < kLanes; ++lane) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
}

float convert_input(const float* in, int64_t count, Converter c, float* out, float* squares) {
  Ints largest{};
  along_row(count, [&](int64_t at, int64_t left) {
    largest = maximum(largest, magnitude(load_some(in + at, left)));
  });
  const float scale = full_scale(largest, c);
  along_row(count, [&](int64_t at, int64_t left) {
    const Floats v = converted(load_some(in + at, left), c, scale);
    store_some(out + at, v, left);
    store_some(squares + at, v * v, left);
  });
  return scale;
}

void convert_output(const float* sums, const float* variance, const float* noise, int64_t count,
                    Converter c, float* out) {
  Ints largest{};
  along_row(count, [&](int64_t at, int64_t left) {
    Floats v = load_some(sums + at, left);
    if (variance) v += square_root(load_some(variance + at, left)) * load_some(noise + at, left);
    largest = maximum(largest, magnitude(v));
    store_some(out + at, v, left);
  });
  if (!c.levels && !c.limit) return;
  const float scale = full_scale(largest, c);
  along_row(count, [&](int64_t at, int64_t left) {
    store_some(out + at, converted(load_some(out + at, left), c, scale), left);
  });
}

void fill_normal(uint64_t key, uint32_t first, int64_t count, float* out) {
  along_row(count, [&](int64_t at, int64_t left) {
    const Ints sums =
        reinterpret_cast<Ints>(normal_sum(key, lane_numbers() + uint32_t(first + at)));
    store_some(out + at, __builtin_convertvector(sums, Floats) * float(kNormalScale), left);
  });
}

float pair_moments(const float* g_pos, const float* g_neg, int64_t count, float scale,
                   float* variance, float* loads) {
  Floats total{};
  along_row(count, [&](int64_t at, int64_t left) {
    const Floats a = load_some(g_pos + at, left), b = load_some(g_neg + at, left);
    store_some(variance + at, scale * (a * a + b * b), left);
    store_some(loads + at, load_some(loads + at, left) + (a + b), left);
    total += a + b;
  });
  return sum(total);
}

void add(const float* a, const float* b, int64_t count, float* out) {
  along_row(count, [&](int64_t at, int64_t left) {
    store_some(out + at, load_some(a + at, left) + load_some(b + at, left), left);
  });
}

float weighted_sum(const float* a, const float* b, int64_t count) {
  Floats total{};
  along_row(count, [&](int64_t at, int64_t left) {
    total += load_some(a + at, left) * (b ? load_some(b + at, left) : splat(1));
  });
  return sum(total);
}

}  // namespace
}  // namespace memtorch
