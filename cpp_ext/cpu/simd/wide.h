// Products with weights that are too large for the cache. Each block of them is fetched once for a
// whole cohort, and a tile of samples leaves out the rows for which it has only zeros.
#pragma once

#include "cpu/simd/dense.h"

namespace memtorch {
namespace {

struct Terms {
  struct {
    float factors[kTile];
    int32_t offset;
  } rows[kDepth];
  int count;

  // Without a branch on the data, which would mostly be guessed wrong.
  template <int kSamples>
  void gather(const float* const* in, int64_t first, int64_t depth) {
    int kept = 0;
    for (int64_t row = 0; row < depth; ++row) {
      uint32_t bits = 0;
      each<kSamples>([&](int s) {
        bits |= __builtin_bit_cast(uint32_t, rows[kept].factors[s] = in[s][first + row]);
      });
      rows[kept].offset = row * kPanel;
      kept += (bits << 1) != 0;
    }
    count = kept;
  }

  template <int kSamples>
  [[gnu::flatten]] void add(const float* block, float* const* out, int64_t first) const {
    for (int64_t column = 0; column < kPanel; column += kVectorsPerPass * kLanes) {
      const auto total = [&](int s, int v) { return out[s] + first + column + v * kLanes; };
      Floats sums[kSamples][kVectorsPerPass];
      each<kSamples, kVectorsPerPass>([&](int s, int v) { sums[s][v] = load(total(s, v)); });
      for (auto *row = rows, *end = rows + count; row < end; ++row) {
        each<kVectorsPerPass>([&](int v) {
          const Floats w = load_once(block + column + row->offset + v * kLanes);
          each<kSamples>(
              [&](int s) { sums[s][v] = multiply_add(w, splat(row->factors[s]), sums[s][v]); });
        });
      }
      each<kSamples, kVectorsPerPass>([&](int s, int v) { store(total(s, v), sums[s][v]); });
    }
  }
};

void add_product(int samples, const float* const* in, PanelView weights, float* const* out) {
  Terms terms[kCohort / kTile];
  for (int64_t first = 0; first < weights.rows; first += kDepth) {
    const int64_t depth = weights.rows - first < kDepth ? weights.rows - first : kDepth;
    for (int64_t column = 0; column < weights.columns; column += kPanel) {
      for (int s = 0; s < samples; s += kTile) {
        with_constant<kTile>(samples - s, [&]<int kSamples>() {
          if (column == 0) terms[s / kTile].gather<kSamples>(in + s, first, depth);
          terms[s / kTile].add<kSamples>(address(weights, first, column), out + s, column);
        });
      }
    }
  }
}

}  // namespace
}  // namespace memtorch
