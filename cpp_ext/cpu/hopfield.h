// Relaxation of a layered Hopfield network. Layer 0 is the first after the clamped input.
#pragma once

#include <span>
#include <vector>

#include "cpu/shortlist.h"

namespace memtorch {

// Relaxes up to kTile samples at a time. Each thread has its own.
class Relaxer {
 public:
  // connections[l] joins layer l to layer l + 1.
  Relaxer(int64_t first_size, std::vector<Connection> connections);

  // Relaxes rows [row, row + count) of `states` in place. The other arguments start at the tile's
  // first sample: `drive` is the input's current into layer 0, and `target` may be null.
  void relax(std::span<Rows> states, int64_t row, int count, const float* drive, int64_t stride,
             const float* target, float nudge, const Dynamics& dynamics);

  // Call it whenever the weights or the drive have changed.
  void forget() {
    for (Shortlist& list : shortlists_) list.forget();
  }

  // Of each sample in the last call.
  int64_t steps[kTile];
  float residual[kTile];

 private:
  std::vector<Connection> connections_;
  std::vector<Rows> fields_;
  std::vector<Shortlist> shortlists_;  // by sample, if the network has use for them
};

// out = bias + input * weight^T, skipping the input's zeros.
void project(const float* input, int64_t samples, const float* weight, const float* bias,
             int64_t out_size, int64_t in_size, float* out);

}  // namespace memtorch
