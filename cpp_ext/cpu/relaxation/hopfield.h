// Relaxation of a layered Hopfield network. Layer 0 is the first after the clamped input.
#pragma once

#include <span>
#include <vector>

#include "cpu/relaxation/shortlist.h"

namespace memtorch {

// Whether a connection needs its transpose too.
inline bool is_wide(PanelView weights) { return weights.rows > kDepth && weights.columns > kDepth; }

// The nudged phases of training need a true residual only if there is a tolerance. A nudge reaches
// the last hidden layer only in the second sweep, so the first of two twins leaves all that comes
// before for the second.
enum class Phase { kPlain, kNudged, kFirstTwin, kSecondTwin };

// Relaxes a cohort of samples at a time. Each thread has its own.
class Relaxer {
 public:
  // connections[l] joins layer l to layer l + 1.
  Relaxer(int64_t first_size, std::vector<Connection> connections);

  // Relaxes rows [row, row + count) of `states` in place. The other arguments start at the cohort's
  // first sample: `drive` is the input's current into layer 0, and `target` may be null.
  void relax(std::span<Rows> states, int64_t row, int count, const float* drive, int64_t stride,
             const float* target, float nudge, const Dynamics& dynamics,
             Phase phase = Phase::kPlain);

  // Call it whenever the weights or the drive have changed.
  void forget() {
    for (Shortlist& list : shortlists_) list.forget();
  }

  // The most samples in a call: kTile, or kCohort where some weights are large.
  const int cohort;
  // Of each sample in the last call.
  int64_t steps[kCohort];
  float residual[kCohort];

 private:
  // Brings the field of layer l + 1 up to date with the states of layer l.
  void feed_wide(int64_t l, std::span<const int> active, const float* const* state, bool afresh);

  // Saves what the second sweep has done below the last hidden layer, or else restores it.
  void share(std::span<Rows> states, int64_t row, int count, bool save);

  std::vector<Connection> connections_;
  std::vector<Rows> fields_;  // the currents from below
  // Of a layer under a wide connection: the states that it last fed up, and working space.
  std::vector<Rows> fed_, work_;
  std::vector<float> left_for_twin_, first_field_;
  std::vector<Shortlist> shortlists_;  // by sample, if the network has use for them
};

// out = bias + input * weight^T, skipping the input's zeros.
void project(const float* input, int64_t samples, const float* weight, const float* bias,
             int64_t out_size, int64_t in_size, float* out);

}  // namespace memtorch
