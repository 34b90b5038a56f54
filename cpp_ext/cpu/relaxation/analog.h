// Relaxation of a layered Hopfield network whose reads have noise, converters or a meter.
// It is ops/reference/hopfield.py on the matrices of crossbar/reading/matrix.py.
#pragma once

#include <span>

#include "cpu/held.h"

namespace memtorch {

// One crossbar of the network, as its reads need it.
struct AnalogLayer {
  AnalogLayer(const Held& held, const ReadSettings& reading, const float* bias);

  // Adds up the conductance on each line of one panel, after a write.
  void weigh(int64_t panel);
  // The conductance on the line of each row of the panels, once all of those are weighed.
  void finish_weighing();

  const Held& held;
  const ReadSettings reading;
  const float* const bias;
  Rows by_panel, row_loads, column_loads;
};

// Relaxes up to kTile samples at a time. Each thread has its own.
class AnalogRelaxer {
 public:
  explicit AnalogRelaxer(std::span<const AnalogLayer> layers);

  // What belongs to the samples of one call, starting at the first of them.
  struct Cohort {
    int64_t sample;  // its place in the minibatch, which keys the noise
    int count;
    const float *sums, *variance;  // of the input's product with the first crossbar
    int64_t stride;
    const float* target;
    double* energy;  // [sample][layer]: receives the joules of the reads
  };

  // Relaxes the rows of `states` from `row`. Each layer has two `keys` for its noise: down and up.
  void relax(std::span<Rows> states, int64_t row, const Cohort& cohort, const uint64_t* keys,
             float nudge, const Dynamics& dynamics);

  static constexpr int cohort = kTile;
  // Of each sample in the last call.
  int64_t steps[kTile];
  float residual[kTile];

 private:
  struct Work {
    Rows input, squares, sums, variance, field;
    Rows noise_from_below, noise_from_above;
  };

  // Reads the crossbar into layer l, up from the states below it or down from those of layer l.
  // The currents are left in the `sums` of the layer that receives them.
  void read(int64_t l, bool up, std::span<Rows> states, int64_t row, std::span<const int> active,
            double* energy);

  std::span<const AnalogLayer> layers_;
  std::vector<Work> work_;
  Rows drive_, zeros_;
};

// How one of a problem's weights is read. The variance counts only if the reading has a deviation.
struct AnalogRead {
  ReadSettings reading;
  const float *variance, *row_loads, *column_loads;
  uint64_t keys[2];
};

// Adds the energy of the reads to `joules`, by sample and layer. The drive has been read already.
void relax_analog(const RelaxProblem& problem, std::span<const AnalogRead> reads,
                  const Dynamics& dynamics, double* joules);

}  // namespace memtorch
