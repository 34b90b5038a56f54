// The inverse correlation matrix P of recursive least squares (Deng et al. 2015, eq. 6).
#pragma once

#include "cpu/matrix.h"

namespace memtorch {

// Keeps one triangle. One pass over it serves a group of samples, and applies the downdates of the
// group before. What a product still lacks of those is subtracted from it afterwards.
class InverseCorrelation {
 public:
  InverseCorrelation(float* matrix, int64_t size, int group);

  // Takes in a padded row of features r. Returns the new P times r, valid until the next call.
  // For the first sample of a group, the rows of the others must follow, as in a Rows.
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
  const int64_t size_, bands_, group_;
  int64_t turn_ = 0;  // within the group
  Buffer triangle_;
  Rows partial_, applied_, downdates_, gain_;
  bool back_ = false;
};

}  // namespace memtorch
