// What a kernel keeps of a crossbar while it trains it, in the layout of its products.
#pragma once

#include <optional>

#include "common/crossbar.h"
#include "cpu/matrix.h"

namespace memtorch {

struct ReadSettings {
  MEMTORCH_FIELDS(ReadSettings, input_levels, input_range, output_levels, output_range, deviation,
                  heat);

  Converter input() const { return {float(input_levels), float(input_range)}; }
  Converter output() const { return {float(output_levels), float(output_range)}; }
};

struct Held {
  Held(int64_t rows, int64_t columns) : weights(rows, columns, false) {}  // for its owner to fill
  Held(const Crossbar& c, const ReadSettings& reading, bool transposed)
      : weights(c.rows, c.columns(), transposed), scale_(reading.deviation * reading.deviation) {
    if (reading.deviation) variance.emplace(c.rows, c.columns(), transposed);
    if (reading.heat) siemens.emplace(c.rows, c.columns(), transposed);
    weights.for_each([&](float& weight, int64_t index) { read(c, index, &weight - weights[0]); });
  }

  // Reads the pair with this index into the same place of each set of panels.
  void read(const Crossbar& c, int64_t index, int64_t place) {
    if (!totals.empty()) {
      const int64_t column = place / (weights.rows * kPanel) * kPanel + place % kPanel;
      totals[column] += double{c.read(index)} - weights[0][place];
    }
    weights[0][place] = c.read(index);
    const float a = c.g_pos[index], b = c.g_neg[index];
    if (variance) (*variance)[0][place] = scale_ * (a * a + b * b);
    if (siemens) (*siemens)[0][place] = a + b;
  }

  // From here on, `totals` follows the weights.
  void keep_totals() {
    totals.resize(weights.count * kPanel);
    for (int64_t panel = 0; panel < weights.count; ++panel) {
      for (int64_t at = 0; at < weights.rows * kPanel; ++at) {
        totals[panel * kPanel + at % kPanel] += weights[panel][at];
      }
    }
  }

  Panels weights;
  // The sum of each column of the panels. Doubles add floats of like size exactly, in any order.
  std::vector<double> totals;
  std::optional<Panels> variance;  // of each weight's read noise
  std::optional<Panels> siemens;   // G+ + G-, for the energy of reads

 private:
  float scale_ = 0;
};

}  // namespace memtorch
