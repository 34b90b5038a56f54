// Sweeps of a lone hidden layer that visit only the units near a bound.
//
// While the outputs stay within a ball, most hidden units stay at a bound or stay between the two.
// Together those send up a linear function of the outputs, which is summed once. A shortlist holds
// the rest. So it changes nothing but the order of the sums.
#pragma once

#include "cpu/matrix.h"

namespace memtorch {

// The connection into one layer from the layer below.
struct Connection {
  PanelView weights;
  const float* bias;
  PanelView transposed{};  // only between two wide layers
};

class Shortlist {
 public:
  static bool suits(Connection c) {
    return c.weights.rows <= kNarrow && c.weights.columns > kPanel;
  }

  explicit Shortlist(Connection whole)
      : whole_(whole),
        weights_(whole.weights.rows, whole.weights.columns, false),
        drive_(2, whole.weights.columns) {}

  void forget() { radius_ = 0; }

  // The outputs' next field, after a sweep of the hidden layer. The first sweeps move the outputs a
  // long way, so a new list is made only once they are `under_way`.
  void sweep(const float* drive, const float* outputs, bool under_way, float* field) {
    PanelView weights = whole_.weights;
    if (under_way && !covers(outputs)) {
      radius_ = radius_ ? 2 * radius_ : kFirstRadius;
      std::copy_n(outputs, weights.rows, centre_);
      count_ = simd().shortlist(weights, centre_, drive, radius_,
                                {weights_[0], drive_[0], drive_[1], current_, slopes_});
    }
    float unlisted[kNarrow] = {}, unused = 0;
    std::copy_n(whole_.bias, weights.rows, unlisted);
    if (covers(outputs)) {
      weights = {weights_[0], weights.rows, count_}, drive = drive_[0];
      for (int k = 0; k < kNarrow; ++k) unlisted[k] += current_[k];
      for (int64_t r = 0; r < weights.rows; ++r) {
        for (int k = 0; k < kNarrow; ++k) unlisted[k] += slopes_[r][k] * (outputs[r] - centre_[r]);
      }
    }
    simd().sweep_narrow(1, weights, unlisted, &outputs, &drive, false, &field, &unused, &field);
  }

 private:
  static constexpr float kFirstRadius = 0.25f;  // a quarter of the length of a one-hot target

  bool covers(const float* outputs) const {
    float square = 0;
    for (int64_t k = 0; k < weights_.rows; ++k) {
      square += (outputs[k] - centre_[k]) * (outputs[k] - centre_[k]);
    }
    return square < radius_ * radius_;
  }

  Connection whole_;
  Panels weights_;
  Rows drive_;
  int64_t count_ = 0;
  float centre_[kNarrow] = {}, radius_ = 0;
  float current_[kNarrow] = {}, slopes_[kNarrow][kNarrow] = {};
};

}  // namespace memtorch
