// Sweeps of a lone hidden layer that leave out the units which cannot wake.
//
// Most hidden units rest at zero, too far below it for the outputs' small moves to lift them. A
// shortlist holds the others, for as long as the outputs stay within a ball. So it changes nothing
// but the order of the sums.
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
        drive_(1, whole.weights.columns) {}

  void forget() { radius_ = 0; }

  // The outputs' next field, after a sweep of the hidden layer. A first sweep moves the outputs a
  // long way, so a new list is made only once they are `under_way`.
  void sweep(const float* drive, const float* outputs, bool under_way, float* field) {
    PanelView weights = whole_.weights;
    if (under_way && !covers(outputs)) {
      radius_ = radius_ ? 2 * radius_ : kFirstRadius;
      std::copy_n(outputs, weights.rows, centre_);
      count_ = simd().shortlist(weights, centre_, drive, radius_, weights_[0], drive_[0]);
    }
    if (covers(outputs)) weights = {weights_[0], weights.rows, count_}, drive = drive_[0];
    float unused = 0;
    simd().sweep_narrow(1, weights, whole_.bias, &outputs, &drive, false, &field, &unused, &field);
  }

 private:
  static constexpr float kFirstRadius = 0.5f;  // half the length of a one-hot target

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
};

}  // namespace memtorch
