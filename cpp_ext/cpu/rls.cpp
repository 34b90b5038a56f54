#include "cpu/rls.h"

#include <cmath>

namespace memtorch {

// Calls visit(element, row, column) for what is kept: the triangle and whole diagonal blocks.
template <class Visit>
void InverseCorrelation::for_each(Visit visit) {
  constexpr int64_t kRun = 4;  // elements that are neighbours in every instruction set
  for (int64_t row = 0; row < size_; ++row) {
    const int64_t end = std::min(size_, (row / kBand + 1) * kBand);
    for (int64_t first = 0; first < end; first += kRun) {
      float* run = band(row / kBand) + simd().band_offset(row, first);
      for (int64_t c = first; c < std::min(first + kRun, end); ++c) visit(run[c - first], row, c);
    }
  }
}

InverseCorrelation::InverseCorrelation(float* matrix, int64_t size, int group)
    : matrix_(matrix),
      size_(size),
      bands_(divide_up(size, kBand)),
      group_(group),
      triangle_(bands_ * (bands_ + 1) / 2 * kBand * kBand),
      partial_(group * kShares, size),
      applied_(group, size),
      downdates_(group, size),
      gain_(1, size) {
  for_each([&](float& p, int64_t row, int64_t column) { p = matrix[row * size + column]; });
}

void InverseCorrelation::sweep(const float* features) {
  // Shares of equal area.
  const auto edge = [&](int64_t share) {
    return std::lround(bands_ * std::sqrt(1. * share / kShares));
  };
  to_and_fro(kShares, back_, [&](int64_t share) {
    for (int64_t k = 0; k < group_; ++k) std::fill_n(partial_[k * kShares + share], size_, 0.0f);
    for (int64_t b = edge(share); b < edge(share + 1); ++b) {
      for (int64_t k = 0; k < group_; ++k) {
        simd().sweep_band(band(b), b * kBand, downdates_[k], features + k * gain_.stride,
                          partial_[k * kShares + share]);
      }
    }
  });
  std::copy_n(downdates_[0], group_ * gain_.stride, applied_[0]);
  std::fill_n(downdates_[0], group_ * gain_.stride, 0.0f);
}

const float* InverseCorrelation::update(const float* features) {
  if (turn_ == 0) sweep(features);
  float *gain = gain_[0], *downdate = downdates_[turn_];
  std::copy_n(partial_[turn_ * kShares], size_, gain);
  for (int share = 1; share < kShares; ++share) {
    simd().add(gain, partial_[turn_ * kShares + share], size_, gain);
  }
  for (int64_t k = 0; k < group_; ++k) {
    if (k == turn_) continue;
    const float* lacking = k < turn_ ? downdates_[k] : applied_[k];
    const float overlap = dot(lacking, features, size_);
    for (int64_t i = 0; i < size_; ++i) gain[i] -= overlap * lacking[i];
  }
  turn_ = (turn_ + 1) % group_;
  const float spread = dot(gain, features, size_);
  // Only rounding can make r^T P r negative. Going on from there would make P diverge.
  const float scale = spread < 0 ? 0 : 1 / (1 + spread), root = std::sqrt(scale);
  for (int64_t i = 0; i < size_; ++i) {
    downdate[i] = root * gain[i];
    gain[i] *= scale;
  }
  return gain;
}

void InverseCorrelation::close() {
  sweep(applied_[0]);  // any features will do
  for_each([&](float p, int64_t row, int64_t column) {
    matrix_[row * size_ + column] = matrix_[column * size_ + row] = p;
  });
}

}  // namespace memtorch
