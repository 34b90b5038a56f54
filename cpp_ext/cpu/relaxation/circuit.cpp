#include "cpu/relaxation/circuit.h"

#include <cmath>

#include "cpu/relaxation/cohorts.h"

namespace memtorch {

Circuit::Circuit(std::span<const int64_t> sizes) : zeros(1, std::ranges::max(sizes)) {
  for (const int64_t size : sizes) {
    for (auto* rows : {&below, &above, &resistance}) rows->emplace_back(1, size);
  }
}

void Circuit::add_up() {
  for (size_t l = 0; l < below.size(); ++l) {
    if (l < weights.size()) {
      const PanelView w = weights[l];
      std::fill_n(above[l][0], above[l].stride, 0.0f);
      std::fill_n(below[l + 1][0], w.rows, 0.0f);
      for (int64_t first = 0; first < w.columns; first += kPanel) {
        for (int64_t r = 0; r < w.rows; ++r) {
          const float* row = w.data + first * w.rows + r * kPanel;
          simd().add(above[l][0] + first, row, kPanel, above[l][0] + first);
          below[l + 1][0][r] += simd().weighted_sum(row, nullptr, kPanel);
        }
      }
    }
    for (int64_t j = 0; j < below[l].columns; ++j) {
      resistance[l][0][j] = 1 / std::max(below[l][0][j] + above[l][0][j], 1e-30f);
    }
  }
}

Sweeper::Sweeper(const Circuit& circuit) : c_(circuit), injected_(kTile, c_.below.back().columns) {
  for (const Rows& layer : c_.below) currents_.emplace_back(kTile, layer.columns);
}

void Sweeper::relax(std::span<Rows> volts, int64_t row, int count, const float* drive,
                    int64_t stride, Nudge nudge, const Dynamics& dynamics) {
  const int64_t top = std::ssize(volts) - 1, outputs = volts[top].columns;
  const bool clamped = nudge.target && nudge.load == 0;
  int active[kTile] = {};  // the samples that have not settled yet
  for (int s = 0; s < count; ++s) {
    active[s] = s, steps[s] = 0, residual[s] = INFINITY;
    float* v = volts[top][row + s];
    for (int64_t k = 0; k < outputs; ++k) {
      const float error =
          nudge.target ? nudge.strength * (nudge.target[s * outputs + k] - v[k]) : 0;
      injected_[s][k] = nudge.load * error;
      if (clamped) v[k] += error;
    }
  }
  for (int64_t step = 1; step <= dynamics.steps && count > 0; ++step) {
    float change[kTile] = {};
    for (int64_t l = 0; l <= top - clamped; ++l) {
      float* currents[kTile];
      const float *lower[kTile], *upper[kTile];
      for (int i = 0; i < count; ++i) {
        currents[i] = currents_[l][i];
        if (l == 0) currents_[0].set(i, drive + active[i] * stride);
        if (l > 0) lower[i] = volts[l - 1][row + active[i]];
        if (l < top) upper[i] = volts[l + 1][row + active[i]];
      }
      if (l > 0) simd().feed_up(count, c_.weights[l - 1], c_.zeros[0], lower, currents);
      if (l < top) simd().add_product(count, upper, c_.weights[l], currents);
      for (int i = 0; i < count; ++i) {
        float* v = volts[l][row + active[i]];
        if (l < top) {
          simd().move_nodes(currents[i], c_.resistance[l][0], volts[l].columns, v, change[i]);
          continue;
        }
        for (int64_t k = 0; k < outputs; ++k) {
          const float mean = (currents[i][k] + injected_[active[i]][k]) * c_.resistance[top][0][k];
          const float move = std::abs(mean - v[k]);
          if (move > change[i] || std::isnan(move)) change[i] = move;
          v[k] = mean;
        }
      }
    }
    int unsettled = 0;
    for (int i = 0; i < count; ++i) {
      steps[active[i]] = step, residual[active[i]] = change[i];
      if (change[i] > dynamics.tolerance) active[unsettled++] = active[i];
    }
    count = unsettled;
  }
}

double Sweeper::heat(std::span<Rows> volts, int64_t l, int64_t row, const float* drive) {
  double watts = 0;
  if (l > 0) {
    const float* lower = volts[l - 1][row];
    float* current = currents_[l][0];
    simd().feed_up(1, c_.weights[l - 1], c_.zeros[0], &lower, &current);
    drive = current;
    for (int64_t i = 0; i < volts[l - 1].columns; ++i) {
      watts += c_.above[l - 1][0][i] * lower[i] * lower[i];
    }
  }
  const float* v = volts[l][row];
  for (int64_t j = 0; j < volts[l].columns; ++j) {
    watts += v[j] * (v[j] * c_.below[l][0][j] - 2 * drive[j]);
  }
  return watts;
}

void relax_circuit(const RelaxProblem& p, const float* below, float load,
                   const Dynamics& dynamics) {
  Circuit circuit(p.sizes);
  std::vector<Panels> weights;
  for (size_t l = 1; l < p.sizes.size(); ++l) {
    weights.emplace_back(p.sizes[l], p.sizes[l - 1], false).fill(p.weights[l - 1]);
    circuit.weights.push_back(weights.back().view());
  }
  circuit.below[0].set(0, below);
  circuit.add_up();
  relax_in_cohorts(
      p, [&] { return Sweeper(circuit); },
      [&](auto& sweeper, auto& volts, Rows& drive, const float* target, int64_t, int count) {
        sweeper.relax(volts, 0, count, drive[0], drive.stride, {target, p.nudge, load}, dynamics);
      });
}

}  // namespace memtorch
