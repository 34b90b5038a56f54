// Convolution with max pooling, in both directions. Only the units that are not zero go back.
#pragma once

#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

constexpr int kPlaces = 4;                    // of a pooling window, which share each weight
constexpr int kBlock = kLanes == 16 ? 1 : 2;  // vectors of outputs

// Meets the places of one window from `first` on, for one block of outputs.
template <int kCount>
[[gnu::flatten]] inline void pool_places(const Filter& f, const float* image, int64_t origin,
                                         int64_t first, int64_t output, Floats (&best)[kBlock],
                                         Ints (&winner)[kBlock]) {
  int32_t starts[kCount];
  Floats sums[kCount][kBlock];
  int32_t down = first ? first / f.pool : 0, across = first - down * f.pool;
  each<kCount>([&](int p) {
    starts[p] = origin + down * f.line + across * f.channels;
    if (++across == f.pool) across = 0, ++down;
  });
  each<kCount, kBlock>([&](int p, int v) { sums[p][v] = load(f.bias + output + v * kLanes); });
  const float* weights = f.by_input + output * f.rows * f.run;
  for (int64_t row = 0; row < f.rows; ++row, image += f.line) {
    for (const float *x = image, *end = x + f.run; x < end; ++x, weights += kBlock * kLanes) {
      each<kBlock>([&](int v) {
        const Floats w = load_once(weights + v * kLanes);
        each<kCount>([&](int p) { sums[p][v] = multiply_add(w, splat(x[starts[p]]), sums[p][v]); });
      });
    }
  }
  each<kCount, kBlock>([&](int p, int v) {
    const Ints wins = (sums[p][v] > best[v]) | (sums[p][v] != sums[p][v]);
    best[v] = wins ? sums[p][v] : best[v];
    winner[v] = wins ? starts[p] - Ints{} : winner[v];
  });
}

int64_t output_block() { return kBlock * kLanes; }

// One block of outputs at a time, whose weights then stay in the nearest cache.
void convolve(const Filter& f, const float* image, float* pooled, int32_t* winners) {
  for (int64_t output = 0; output < f.outputs; output += kBlock * kLanes) {
    for (int64_t y = 0, at = output; y < f.height; ++y) {
      for (int64_t x = 0; x < f.width; ++x, at += f.outputs) {
        const int32_t origin = f.pool * (y * f.line + x * f.channels);
        Floats best[kBlock];
        Ints winner[kBlock];
        each<kBlock>(
            [&](int v) { best[v] = splat(-__builtin_inff()), winner[v] = origin - Ints{}; });
        for (int64_t first = 0; first < f.pool * f.pool; first += kPlaces) {
          with_constant<kPlaces>(f.pool * f.pool - first, [&]<int kCount>() {
            pool_places<kCount>(f, image, origin, first, output, best, winner);
          });
        }
        for (int64_t v = 0, left = f.outputs - output; v < kBlock && left > 0;
             ++v, left -= kLanes) {
          store_some(pooled + at + v * kLanes, best[v], left);
          __builtin_memcpy(winners + at + v * kLanes, &winner[v],
                           left < kLanes ? 4 * left : 4 * kLanes);
        }
      }
    }
  }
}

// Calls visit(output, unit) for each unit whose value is not zero.
inline void for_each_awake(const Filter& f, const float* values, auto visit) {
  for (int64_t output = 0; output < f.outputs; output += kLanes) {
    const uint32_t present = f.outputs - output < kLanes ? (1u << (f.outputs - output)) - 1 : ~0u;
    for (int64_t cell = 0; cell < f.height * f.width; ++cell) {
      const int64_t at = cell * f.outputs + output;
      for (uint32_t lanes = lanes_above(magnitude(load(values + at)), Ints{}) & present; lanes;
           lanes &= lanes - 1) {
        visit(output + __builtin_ctz(lanes), at + __builtin_ctz(lanes));
      }
    }
  }
}

inline void add_patch(int64_t rows, int64_t run, float factor, const float* from,
                      int64_t from_stride, float* to, int64_t to_stride) {
  for (; rows > 0; --rows, from += from_stride, to += to_stride) {
#pragma GCC unroll 2
    for (int64_t at = 0; at < run; at += kLanes) {
      store(to + at, multiply_add(splat(factor), load(from + at), load(to + at)));
    }
  }
}

void spread(const Filter& filter, const float* values, const int32_t* winners, float* image) {
  const Filter f = filter;  // which the stores cannot change
  for_each_awake(f, values, [&](int64_t output, int64_t unit) {
    add_patch(f.rows, f.run, values[unit], f.by_output + output * f.rows * f.padded_run,
              f.padded_run, image + winners[unit], f.line);
  });
}

void correlate(const Filter& filter, const float* values, const int32_t* winners,
               const float* image, float scale, float* sums) {
  const Filter f = filter;
  for_each_awake(f, values, [&](int64_t output, int64_t unit) {
    add_patch(f.rows, f.run, scale * values[unit], image + winners[unit], f.line,
              sums + output * f.rows * f.padded_run, f.padded_run);
  });
}

void move_units(const float* a, const float* b, int64_t count, Move move, float* state,
                float& change) {
  Ints largest{};
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats field = move.rate * (load(a + at) + load(b + at)), before = load(state + at);
    const Ints present = lane_numbers() + uint32_t(at) < uint32_t(count);
    const Floats after = present ? clamp(field, splat(move.low), splat(move.high)) : before;
    largest = maximum(largest, magnitude(after - before));
    store(state + at, after);
  }
  raise_to(change, largest);
}

}  // namespace
}  // namespace memtorch
