// The inverse correlation matrix P of recursive least squares (Deng et al. 2015, eq. 6).
#pragma once

#include "cpu/matrix.h"

namespace memtorch {

// Keeps one triangle. The downdate for one sample is applied in the pass that serves the next.
class InverseCorrelation {
 public:
  InverseCorrelation(float* matrix, int64_t size);

  // Takes in a padded row of features r. Returns the new P times r, valid until the next call.
  const float* update(const float* features);
  // Stores the matrix.
  void close();

 private:
  static constexpr int kShares = 8;
  float* band(int64_t index) { return triangle_.data() + index * (index + 1) / 2 * kBand * kBand; }
  void sweep(const float* features);
  template <class Visit>
  void for_each(Visit visit);

  float* const matrix_;
  const int64_t size_, bands_;
  Buffer triangle_;
  Rows partial_, downdate_, gain_;
  bool back_ = false;
};

}  // namespace memtorch
