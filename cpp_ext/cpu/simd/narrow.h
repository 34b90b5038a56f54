// Both directions of the connection to a narrow layer, such as ten outputs, in one pass: each
// weight is used twice while it is in the nearest cache.
#pragma once

#include "cpu/simd/dense.h"

namespace memtorch {
namespace {

constexpr int kGroup = kRegisters / 16;  // samples whose sums fit the registers together
constexpr int kWidth = 4;                // vectors of hidden units in flight

template <int kSamples, int kRows>
[[gnu::flatten, gnu::noinline]] void sweep_group(PanelView weights, const float* bias,
                                                 const float* const* above,
                                                 const float* const* field, bool record,
                                                 float* const* state, float* change,
                                                 float* const* out) {
  Floats up[kSamples][kRows] = {};
  Ints largest[kSamples] = {};
  for (int64_t column = 0; column < weights.columns; column += kWidth * kLanes) {
    const float* from = address(weights, 0, column);
    Floats units[kSamples][kWidth];
    each<kSamples, kWidth>(
        [&](int s, int v) { units[s][v] = load(field[s] + column + v * kLanes); });
    each<kRows, kWidth>([&](int r, int v) {
      const Floats w = load_once(from + r * kPanel + v * kLanes);
      each<kSamples>(
          [&](int s) { units[s][v] = multiply_add(w, splat(above[s][r]), units[s][v]); });
    });
    each<kSamples, kWidth>(
        [&](int s, int v) { units[s][v] = clamp(units[s][v], splat(0), splat(1)); });
    asm volatile("" ::: "memory");  // loading the weights again beats spilling them
    each<kWidth, kRows>([&](int v, int r) {
      const Floats w = load_once(from + r * kPanel + v * kLanes);
      each<kSamples>([&](int s) { up[s][r] = multiply_add(w, units[s][v], up[s][r]); });
    });
    if (!record) continue;
    each<kSamples, kWidth>([&](int s, int v) {
      float* stored = state[s] + column + v * kLanes;
      largest[s] = maximum(largest[s], magnitude(units[s][v] - load(stored)));
      store(stored, units[s][v]);
    });
  }
  each<kSamples, kRows>([&](int s, int r) { out[s][r] = bias[r] + sum(up[s][r]); });
  each<kSamples>([&](int s) { raise_to(change[s], largest[s]); });
}

void sweep_narrow(int samples, PanelView weights, const float* bias, const float* const* above,
                  const float* const* field, bool record, float* const* state, float* change,
                  float* const* out) {
  with_constant<kNarrow>(weights.rows, [&]<int kRows>() {
    for (int s = 0; s < samples; s += kGroup) {
      with_constant<kGroup>(samples - s, [&]<int kSamples>() {
        sweep_group<kSamples, kRows>(weights, bias, above + s, field + s, record, state + s,
                                     change + s, out + s);
      });
    }
  });
}

// One row of the sums over the units that are off the list.
template <int kRow>
[[gnu::flatten]] void sum_row(PanelView weights, const Listing& list) {
  Floats products[kRow] = {}, current{};
  for (int64_t column = 0; column < weights.columns; column += kLanes) {
    const float* from = address(weights, 0, column);
    const Floats w = load_once(from + (kRow - 1) * kPanel), state = load_once(list.states + column);
    const Floats linear = (state > 0) & (state < 1) ? w : Floats{};
    current = multiply_add(w, state, current);
    each<kRow>(
        [&](int r) { products[r] = multiply_add(linear, load(from + r * kPanel), products[r]); });
  }
  list.current[kRow - 1] = sum(current);
  each<kRow>(
      [&](int r) { list.slopes[r][kRow - 1] = list.slopes[kRow - 1][r] = sum(products[r]); });
}

int64_t shortlist(PanelView weights, const float* above, const float* field, float radius,
                  const Listing& list) {
  int64_t count = 0;
  for (int64_t column = 0; column < weights.columns; column += kWidth * kLanes) {
    const float* from = address(weights, 0, column);
    Floats current[kWidth], square[kWidth] = {};
    each<kWidth>([&](int v) { current[v] = load(field + column + v * kLanes); });
    for (int64_t r = 0; r < weights.rows; ++r) {
      each<kWidth>([&](int v) {
        const Floats w = load_once(from + r * kPanel + v * kLanes);
        current[v] = multiply_add(w, splat(above[r]), current[v]);
        square[v] = multiply_add(w, w, square[v]);
      });
    }
    // A unit's current changes by at most the radius times the length of its column.
    uint64_t kept = 0;
    each<kWidth>([&](int v) {
      const Floats u = current[v], reach = square[v] * (radius * radius);
      const Ints safe = (u * u >= reach) & ((u - 1) * (u - 1) >= reach);
      store(list.states + column + v * kLanes, safe ? clamp(u, splat(0), splat(1)) : Floats{});
      kept |= uint64_t{lanes_above(safe, Ints{} - 1)} << v * kLanes;
    });
    for (; kept; kept &= kept - 1, ++count) {
      const int unit = __builtin_ctzll(kept);
      float* to = list.weights + count / kPanel * weights.rows * kPanel + count % kPanel;
      each<kNarrow>([&](int r) {
        if (r < weights.rows) to[r * kPanel] = from[r * kPanel + unit];
      });
      list.field[count] = field[column + unit];
    }
  }
  // What earlier lists left in the padding stays silent.
  for (int64_t unit = count; unit % (kWidth * kLanes); ++unit) list.field[unit] = -__builtin_inff();
  for (int64_t row = 1; row <= weights.rows; ++row) {
    with_constant<kNarrow>(row, [&]<int kRow>() { sum_row<kRow>(weights, list); });
  }
  return count;
}

}  // namespace
}  // namespace memtorch
