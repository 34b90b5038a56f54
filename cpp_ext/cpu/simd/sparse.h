// Products that skip zeros, and the gate in front of the device model.
#pragma once

#include "common/random.h"
#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

constexpr int kSums = 8;  // enough to hide the latency of a multiply-add
constexpr int64_t kStrip = kSums * kLanes;

inline void add_row(SparseView left, int64_t row, const float* right, int64_t stride,
                    Floats (&sums)[kSums]) {
  for (int64_t e = left.start[row]; e < left.start[row + 1]; ++e) {
    const Floats value = splat(left.entries[e].value);
    const float* from = right + left.entries[e].position * stride;
    MEMTORCH_UNROLL
    for (int v = 0; v < kSums; ++v) sums[v] = multiply_add(value, load(from + v * kLanes), sums[v]);
  }
}

void sparse_product(SparseView left, const float* panel, const float* bias, float* out,
                    int64_t stride) {
  for (int64_t row = 0; row < left.rows; ++row) {
    for (int64_t strip = 0; strip < kPanel; strip += kStrip) {
      Floats sums[kSums];
      MEMTORCH_UNROLL
      for (int v = 0; v < kSums; ++v) sums[v] = load(bias + strip + v * kLanes);
      add_row(left, row, panel + strip, kPanel, sums);
      MEMTORCH_UNROLL
      for (int v = 0; v < kSums; ++v) store(out + row * stride + strip + v * kLanes, sums[v]);
    }
  }
}

void integrate_frames(SparseView frames, const float* panel, const float* listens, int64_t period,
                      int64_t first_frame, bool count_signs, float* charge) {
  for (int64_t row = 0, phase = first_frame % period; row < frames.rows; ++row) {
    const float* taken = listens + phase * kPanel;
    phase = phase + 1 < period ? phase + 1 : 0;
    Ints any{};
    for (int64_t at = 0; at < kPanel; at += kLanes) any |= magnitude(load(taken + at));
    if (!lanes_above(any, Ints{}) || frames.start[row] == frames.start[row + 1]) continue;
    for (int64_t at = 0; at < kPanel; at += kStrip) {
      Floats sums[kSums] = {};
      add_row(frames, row, panel + at, kPanel, sums);
      MEMTORCH_UNROLL
      for (int v = 0; v < kSums; ++v) {
        const int64_t column = at + v * kLanes;
        if (count_signs) sums[v] = sums[v] > 0 ? splat(1) : sums[v] < 0 ? splat(-1) : Floats{};
        store(charge + column, multiply_add(load(taken + column), sums[v], load(charge + column)));
      }
    }
  }
}

inline Entry* list_crossings(Floats pending, Gate gate, Bits pairs, int64_t position, Entry* out) {
  Floats level = splat(gate.level);
  if (gate.random) {
    const Ints draw = reinterpret_cast<Ints>(random_bits(gate.key, pairs) >> 8);
    level *= __builtin_convertvector(draw, Floats) * kUniformScale;
  }
  uint32_t lanes = lanes_above(magnitude(pending), magnitude(level));
  if (__builtin_expect(lanes != 0, 0)) {
    float values[kLanes];
    store(values, pending);
    for (; lanes; lanes &= lanes - 1) {
      const int lane = __builtin_ctz(lanes);
      *out++ = {static_cast<uint32_t>(position + lane), values[lane]};
    }
  }
  return out;
}

int64_t screen(const float* request, float* pending, int64_t count, Gate gate, uint32_t first,
               Entry* out) {
  Entry* next = out;
  const auto screen_vector = [&](int64_t at, int64_t lanes) {
    Floats total{}, kept{};
    __builtin_memcpy(&total, request + at, 4 * lanes);
    if (pending) {
      __builtin_memcpy(&kept, pending + at, 4 * lanes);
      total += kept;
      __builtin_memcpy(pending + at, &total, 4 * lanes);
    }
    next = list_crossings(total, gate, lane_numbers() + uint32_t(first + at), at, next);
  };
  int64_t at = 0;
  for (; at + kLanes <= count; at += kLanes) screen_vector(at, kLanes);
  if (at < count) screen_vector(at, count - at);
  return next - out;
}

float subtract(const float* a, const float* b, float scale, int64_t count, float* out) {
  Ints largest{};
  const auto subtract_vector = [&](int64_t at, int64_t lanes) {
    Floats left{}, right{};
    __builtin_memcpy(&left, a + at, 4 * lanes);
    __builtin_memcpy(&right, b + at, 4 * lanes);
    const Floats difference = scale * (left - right);
    __builtin_memcpy(out + at, &difference, 4 * lanes);
    largest = maximum(largest, magnitude(difference));
  };
  int64_t at = 0;
  for (; at + kLanes <= count; at += kLanes) subtract_vector(at, kLanes);
  if (at < count) subtract_vector(at, count - at);
  return __builtin_bit_cast(float, fold(largest, maximum));
}

int64_t screen_product(SparseView left, const float* right, int64_t stride, float* pending,
                       Gate gate, PairIndexing pairs, const float* next_used, Entry* out) {
  constexpr int64_t kRowsAhead = 4;  // skipped rows mislead the hardware's own prefetching
  Entry* next = out;
  const Bits lane_pairs = lane_numbers() * pairs.per_column + pairs.first;
  for (int64_t row = 0; row < left.rows; ++row) {
    const int64_t ahead = row + kRowsAhead;
    if (pending && ahead < left.rows && left.start[ahead] != left.start[ahead + 1]) {
      for (int64_t at = 0; at < kPanel; at += 16) __builtin_prefetch(pending + ahead * kPanel + at);
    }
    if (left.start[row] == left.start[row + 1]) continue;
    for (int64_t strip = 0; strip < kPanel; strip += kStrip) {
      for (int64_t at = strip; next_used && at < strip + kStrip; at += 16) {
        __builtin_prefetch(next_used + row * kPanel + at, 0, 2);
      }
      Floats sums[kSums] = {};
      add_row(left, row, right + strip, stride, sums);
      Ints largest{};
      each<kSums>([&](int v) {
        const int64_t position = row * kPanel + strip + v * kLanes;
        if (pending) store(pending + position, sums[v] += load(pending + position));
        largest = maximum(largest, magnitude(sums[v]));
      });
      if (!gate.random && !lanes_above(largest, magnitude(splat(gate.level)))) continue;
      MEMTORCH_UNROLL
      for (int v = 0; v < kSums; ++v) {
        const int64_t column = strip + v * kLanes, position = row * kPanel + column;
        const uint32_t offset = row * pairs.per_row + column * pairs.per_column;
        next = list_crossings(sums[v], gate, lane_pairs + offset, position, next);
      }
    }
  }
  return next - out;
}

}  // namespace
}  // namespace memtorch
