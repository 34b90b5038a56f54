// The two directions of a symmetric connection between layers. Each sample's arithmetic is the same
// however many samples share the call.
#pragma once

#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

// As many sums per sample as leave registers for the operands.
constexpr int kRowsPerPass = kRegisters == 32 ? 5 : 2;
constexpr int kVectorsPerPass = kRegisters == 32 ? 4 : 2;

inline const float* address(PanelView m, int64_t row, int64_t column) {
  return m.data + (column / kPanel * m.rows + row) * kPanel + column % kPanel;
}

template <int kSamples, int kRows>
void feed_rows(PanelView weights, int64_t row, const float* bias, const float* const* state,
               float* const* out) {
  Floats sums[kSamples][kRows] = {};
  for (uint64_t column = 0; column < uint64_t(weights.columns); column += kLanes) {
    const float* from = address(weights, row, column);
    Floats w[kRows];
    MEMTORCH_UNROLL
    for (int r = 0; r < kRows; ++r) w[r] = load_once(from + r * kPanel);
    MEMTORCH_UNROLL
    for (int s = 0; s < kSamples; ++s) {
      const Floats x = load(state[s] + column);
      MEMTORCH_UNROLL
      for (int r = 0; r < kRows; ++r) sums[s][r] = multiply_add(w[r], x, sums[s][r]);
    }
  }
  MEMTORCH_UNROLL
  for (int s = 0; s < kSamples; ++s) {
    MEMTORCH_UNROLL
    for (int r = 0; r < kRows; ++r) out[s][row + r] = bias[row + r] + sum(sums[s][r]);
  }
}

void feed_up(int samples, PanelView weights, const float* bias, const float* const* state,
             float* const* out) {
  for (int s = 0; s < samples; s += kTile) {
    with_constant<kTile>(samples - s, [&]<int kSamples>() {
      for (int64_t row = 0; row < weights.rows; row += kRowsPerPass) {
        with_constant<kRowsPerPass>(weights.rows - row, [&]<int kRows>() {
          feed_rows<kSamples, kRows>(weights, row, bias, state + s, out + s);
        });
      }
    });
  }
}

template <int kSamples>
void move_samples(PanelView weights, const float* const* above, const float* const* field,
                  Move move, float* const* state, float* change) {
  Ints largest[kSamples] = {};
  for (int64_t column = 0; column < weights.columns; column += kVectorsPerPass * kLanes) {
    Floats sums[kSamples][kVectorsPerPass];
    MEMTORCH_UNROLL
    for (int s = 0; s < kSamples; ++s) {
      MEMTORCH_UNROLL
      for (int v = 0; v < kVectorsPerPass; ++v) sums[s][v] = load(field[s] + column + v * kLanes);
    }
    for (int64_t row = 0; row < weights.rows; ++row) {
      const float* from = address(weights, row, column);
      Floats w[kVectorsPerPass];
      MEMTORCH_UNROLL
      for (int v = 0; v < kVectorsPerPass; ++v) w[v] = load_once(from + v * kLanes);
      MEMTORCH_UNROLL
      for (int s = 0; s < kSamples; ++s) {
        const Floats x = splat(above[s][row]);
        MEMTORCH_UNROLL
        for (int v = 0; v < kVectorsPerPass; ++v) {
          sums[s][v] = multiply_add(w[v], x, sums[s][v]);
        }
      }
    }
    MEMTORCH_UNROLL
    for (int s = 0; s < kSamples; ++s) {
      float* units = state[s] + column;
      MEMTORCH_UNROLL
      for (int v = 0; v < kVectorsPerPass; ++v) {
        const Floats before = load(units + v * kLanes);
        const Floats after = clamp(multiply_add(splat(move.keep), before, move.rate * sums[s][v]),
                                   splat(move.low), splat(move.high));
        store(units + v * kLanes, after);
        largest[s] = maximum(largest[s], magnitude(after - before));
      }
    }
  }
  for (int s = 0; s < kSamples; ++s) raise_to(change[s], largest[s]);
}

void move_layer(int samples, PanelView weights, const float* const* above,
                const float* const* field, Move move, float* const* state, float* change) {
  for (int s = 0; s < samples; s += kTile) {
    with_constant<kTile>(samples - s, [&]<int kSamples>() {
      move_samples<kSamples>(weights, above ? above + s : nullptr, field + s, move, state + s,
                             change + s);
    });
  }
}

}  // namespace
}  // namespace memtorch
