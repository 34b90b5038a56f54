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

  // For kVectors vectors of columns. It meanwhile fetches one line of `ahead` for each row.
  template <int kSamples, int kVectors>
  [[gnu::flatten]] void add_strip(const float* block, float* const* out, int64_t first,
                                  const float* ahead) const {
    const auto total = [&](int s, int v) { return out[s] + first + v * kLanes; };
    Floats sums[kSamples][kVectors];
    each<kSamples, kVectors>([&](int s, int v) { sums[s][v] = load(total(s, v)); });
    for (auto *row = rows, *end = rows + count; row < end; ++row) {
      const int64_t offset = row->offset;
      __builtin_prefetch(ahead + offset, 0, 2);
      Floats w[kVectors];
      each<kVectors>([&](int v) { w[v] = load_once(block + offset + v * kLanes); });
      each<kSamples>([&](int s) {
        const Floats factor = splat(row->factors[s]);
        each<kVectors>([&](int v) { sums[s][v] = multiply_add(w[v], factor, sums[s][v]); });
      });
    }
    each<kSamples, kVectors>([&](int s, int v) { store(total(s, v), sums[s][v]); });
  }

  // The strips of all tiles together fetch the lines of each row of the next block.
  template <int kSamples>
  void add(const float* block, float* const* out, int64_t first, const float* next,
           int& strip) const {
    constexpr int kMost = kRegisters == 32 ? 4 : 3, kLines = kPanel / 16;
    const auto ahead = [&] { return next + strip++ % kLines * 16; };
    int64_t column = 0;
    for (; kPanel - column > 4 * kLanes || kPanel - column == kMost * kLanes;
         column += kMost * kLanes) {
      add_strip<kSamples, kMost>(block + column, out, first + column, ahead());
    }
    for (; column < kPanel; column += 2 * kLanes) {
      add_strip<kSamples, 2>(block + column, out, first + column, ahead());
    }
  }
};

void add_product(int samples, const float* const* in, PanelView weights, float* const* out) {
  Terms terms[kCohort / kTile];
  for (int64_t first = 0; first < weights.rows; first += kDepth) {
    const int64_t depth = weights.rows - first < kDepth ? weights.rows - first : kDepth;
    for (int64_t column = 0; column < weights.columns; column += kPanel) {
      const bool last = column + kPanel >= weights.columns;
      const float* next =
          last ? address(weights, first + depth, 0) : address(weights, first, column + kPanel);
      for (int s = 0, strip = 0; s < samples; s += kTile) {
        with_constant<kTile>(samples - s, [&]<int kSamples>() {
          if (column == 0) terms[s / kTile].gather<kSamples>(in + s, first, depth);
          terms[s / kTile].add<kSamples>(address(weights, first, column), out + s, column, next,
                                         strip);
        });
      }
    }
  }
}

}  // namespace
}  // namespace memtorch
