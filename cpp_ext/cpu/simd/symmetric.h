// A symmetric matrix of which one triangle is kept.
#pragma once

#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

[[gnu::flatten]] void sweep_band(float* band, int64_t first, const float* downdate,
                                 const float* vector, float* out) {
  constexpr int kRows = kRegisters / 4;
  for (int64_t row = first; row < first + kBand; row += kRows) {
    Floats sums[kRows] = {};
    for (int64_t column = 0; column < first + kBand; column += kLanes, band += kRows * kLanes) {
      const Floats u = -load(downdate + column), x = load(vector + column);
      Floats mirrored = load(out + column);
      each<kRows>([&](int r) {
        const Floats p = multiply_add(splat(downdate[row + r]), u, load(band + r * kLanes));
        store(band + r * kLanes, p);
        sums[r] = multiply_add(p, x, sums[r]);
        mirrored = multiply_add(p, splat(vector[row + r]), mirrored);
      });
      if (column < first) store(out + column, mirrored);
    }
    each<kRows>([&](int r) { out[row + r] += sum(sums[r]); });
  }
}

int64_t band_offset(int64_t row, int64_t column) {
  constexpr int kRows = kRegisters / 4;
  const int64_t width = row / kBand * kBand + kBand, within = row % kBand;
  return within / kRows * kRows * width + column / kLanes * kLanes * kRows +
         within % kRows * kLanes + column % kLanes;
}

}  // namespace
}  // namespace memtorch
