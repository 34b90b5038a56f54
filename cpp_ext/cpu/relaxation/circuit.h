// The sweeps of a resistive network. Layer 0 is the first after the input.
#pragma once

#include <span>

#include "cpu/matrix.h"

namespace memtorch {

// What the sweeps need to know of the conductances, for as long as no pulse is sent.
struct Circuit {
  explicit Circuit(std::span<const int64_t> sizes);

  // Brings the rest up to date with `weights`, and with `below` of layer 0.
  void add_up();

  std::vector<PanelView> weights;  // from each layer to the next
  // For each node: its siemens to the layer below and above, and one over their sum.
  std::vector<Rows> below, above, resistance;
  Rows zeros;
};

// How the outputs are nudged. A null target leaves them free.
struct Nudge {
  const float* target;
  float strength, load;  // as in ResistiveTraining
};

// Sweeps up to kTile samples at a time. Each thread has its own.
class Sweeper {
 public:
  explicit Sweeper(const Circuit& circuit);

  // Relaxes rows [row, row + count) of `volts` in place. `drive` is the current from the inputs.
  void relax(std::span<Rows> volts, int64_t row, int count, const float* drive, int64_t stride,
             Nudge nudge, const Dynamics& dynamics);

  // The watts of the devices under layer l, for one row. In layer 0 that leaves out the sum of
  // g v^2 over the inputs.
  double heat(std::span<Rows> volts, int64_t l, int64_t row, const float* drive);

  static constexpr int cohort = kTile;
  // Of each sample in the last call.
  int64_t steps[kTile];
  float residual[kTile];

 private:
  const Circuit& c_;
  Rows injected_;
  std::vector<Rows> currents_;
};

// The drive is the current from the inputs, and `below` each node's siemens to them. It has no
// biases.
void relax_circuit(const RelaxProblem& problem, const float* below, float load,
                   const Dynamics& dynamics);

}  // namespace memtorch
