#include "cpu/relaxation/recurrent.h"

#include <cmath>

#include "cpu/matrix.h"

namespace memtorch {
namespace {

// Calls body(cells, rows, first sample) for each tile, with the states loaded, and then stores
// them.
template <class Body>
void for_tiles(const RecurrentLayer& layer, Body body) {
  Panels weights(layer.units, layer.units, true);
  weights.fill(layer.weight);
  parallel_for(divide_up(layer.samples, kTile), [&](int64_t begin, int64_t end) {
    Rows rows(kTile * kCellRows, layer.units);
    for (int64_t first = begin * kTile; first < end * kTile; first += kTile) {
      const int count = std::min<int64_t>(kTile, layer.samples - first);
      Cells cells{weights.view(), count, {}, rows.stride};
      std::fill_n(rows[0], count * kCellRows * rows.stride, 0.0f);  // NaN spreads into the padding
      for (int s = 0; s < count; ++s) {
        cells.rows[s] = rows[s * kCellRows];
        rows.set(s * kCellRows + kState, layer.state + (first + s) * layer.units);
      }
      body(cells, rows, first);
      for (int s = 0; s < count; ++s) {
        rows.get(s * kCellRows + kState, layer.state + (first + s) * layer.units);
      }
    }
  });
}

}  // namespace

void relax_recurrent(const RecurrentLayer& layer, Form form, const float* a, const float* b,
                     float nudge, Settling settling, int64_t* steps, float* residual) {
  for_tiles(layer, [&](Cells cells, Rows& rows, int64_t first) {
    int64_t sample[kTile];  // of each cell that has not settled yet
    for (int s = 0; s < cells.samples; ++s) {
      sample[s] = first + s;
      rows.set(s * kCellRows + kA, a + sample[s] * layer.units);
      rows.set(s * kCellRows + kB, b + sample[s] * layer.units);
    }
    for (int64_t step = 1; cells.samples > 0; ++step) {
      float speed[kTile];
      simd().step_recurrent(cells, form, nudge, settling.step_size, speed);
      int unsettled = 0;
      for (int s = 0; s < cells.samples; ++s) {
        if (speed[s] > settling.tolerance && step < settling.steps) {
          cells.rows[unsettled] = cells.rows[s];
          sample[unsettled++] = sample[s];
        } else {
          steps[sample[s]] = step;
          residual[sample[s]] = speed[s];
        }
      }
      cells.samples = unsettled;
    }
  });
}

void oscillate(const RecurrentLayer& layer, float* velocity, float mu, int64_t steps,
               float step_size) {
  for_tiles(layer, [&](const Cells& cells, Rows& rows, int64_t first) {
    const auto own = [&](int s) { return velocity + (first + s) * layer.units; };
    for (int s = 0; s < cells.samples; ++s) rows.set(s * kCellRows + kA, own(s));
    for (int64_t step = 0; step < steps; ++step) simd().step_van_der_pol(cells, mu, step_size);
    for (int s = 0; s < cells.samples; ++s) rows.get(s * kCellRows + kA, own(s));
  });
}

}  // namespace memtorch
