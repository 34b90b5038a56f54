#include "cpu/relaxation/analog.h"

#include <array>
#include <deque>

#include "cpu/relaxation/cohorts.h"

namespace memtorch {

static int64_t units_of(const AnalogLayer& layer) {
  const Panels& weights = layer.held.weights;
  return weights.transposed ? weights.columns : weights.rows;
}

static std::array<float*, kTile> pick(Rows& rows, int64_t first, std::span<const int> active) {
  std::array<float*, kTile> picked{};
  for (size_t i = 0; i < active.size(); ++i) picked[i] = rows[first + active[i]];
  return picked;
}

AnalogLayer::AnalogLayer(const Held& held, const ReadSettings& reading, const float* bias)
    : held(held),
      reading(reading),
      bias(bias),
      by_panel(held.weights.count, held.weights.rows),
      row_loads(1, held.weights.rows),
      column_loads(1, held.weights.columns) {
  for (int64_t panel = 0; panel < held.weights.count; ++panel) weigh(panel);
  finish_weighing();
}

void AnalogLayer::weigh(int64_t panel) {
  if (!held.siemens) return;
  const float* siemens = (*held.siemens)[panel];
  for (int64_t row = 0; row < held.weights.rows; ++row) {
    by_panel[panel][row] = simd().weighted_sum(siemens + row * kPanel, nullptr, kPanel);
  }
  if (held.weights.transposed) return;  // the first crossbar is read in one direction only
  float* loads = column_loads[0] + panel * kPanel;
  std::fill_n(loads, kPanel, 0.0f);
  for (int64_t row = 0; row < held.weights.rows; ++row) {
    for (int64_t j = 0; j < kPanel; ++j) loads[j] += siemens[row * kPanel + j];
  }
}

void AnalogLayer::finish_weighing() {
  std::fill_n(row_loads[0], row_loads.columns, 0.0f);
  for (int64_t panel = 0; held.siemens && panel < held.weights.count; ++panel) {
    for (int64_t row = 0; row < row_loads.columns; ++row) row_loads[0][row] += by_panel[panel][row];
  }
}

AnalogRelaxer::AnalogRelaxer(std::span<const AnalogLayer> layers)
    : layers_(layers),
      drive_(kTile, units_of(layers[0])),
      zeros_(1, units_of(*std::ranges::max_element(layers, {}, units_of))) {
  for (const AnalogLayer& layer : layers) {
    const auto rows = [&] { return Rows(kTile, units_of(layer)); };
    work_.push_back({rows(), rows(), rows(), rows(), rows(), rows(), rows()});
  }
}

void AnalogRelaxer::read(int64_t l, bool up, std::span<Rows> states, int64_t row,
                         std::span<const int> active, double* energy) {
  const AnalogLayer& layer = layers_[l];
  const ReadSettings& r = layer.reading;
  Work &from = work_[l - up], &to = work_[l - !up];
  const int64_t inputs = from.input.columns, outputs = to.sums.columns;
  for (const int s : active) {
    const float scale = simd().convert_input(states[l - up][row + s], inputs, r.input(),
                                             from.input[s], from.squares[s]);
    if (!r.heat) continue;
    const float load = simd().weighted_sum(from.squares[s],
                                           (up ? layer.column_loads : layer.row_loads)[0], inputs);
    if (load > 0) energy[s * std::ssize(layers_) + l] += r.heat * load / (double{scale} * scale);
  }
  const auto product = [&](const Panels& matrix, Rows& in, Rows& out) {
    const auto given = pick(in, 0, active), found = pick(out, 0, active);
    if (up)
      return simd().feed_up(active.size(), matrix.view(), zeros_[0], given.data(), found.data());
    for (const int s : active) std::fill_n(out[s], out.stride, 0.0f);
    simd().add_product(active.size(), given.data(), matrix.view(), found.data());
  };
  product(layer.held.weights, from.input, to.sums);
  if (r.deviation) product(*layer.held.variance, from.squares, to.variance);
  for (const int s : active) {
    simd().convert_output(to.sums[s], r.deviation ? to.variance[s] : nullptr,
                          (up ? to.noise_from_below : to.noise_from_above)[s], outputs, r.output(),
                          to.sums[s]);
  }
}

void AnalogRelaxer::relax(std::span<Rows> states, int64_t row, const Cohort& c,
                          const uint64_t* keys, float nudge, const Dynamics& dynamics) {
  const int64_t top = std::ssize(layers_) - 1, outputs = states[top].columns;
  const Moves moves = moves_of(dynamics, nudge);
  const auto draw = [&](int64_t l, bool up, Rows& noise) {
    for (int s = 0; layers_[l].reading.deviation && s < c.count; ++s) {
      simd().fill_normal(keys[2 * l + up], (c.sample + s) * noise.columns, noise.columns, noise[s]);
    }
  };
  for (int64_t l = 0; l <= top; ++l) {
    draw(l, true, work_[l].noise_from_below);
    if (l < top) draw(l + 1, false, work_[l].noise_from_above);
  }
  int list[kTile];  // of the samples that have not settled yet
  for (int s = 0; s < c.count; ++s) {
    const ReadSettings& r = layers_[0].reading;
    list[s] = s, steps[s] = 0, residual[s] = INFINITY;
    simd().convert_output(c.sums + s * c.stride, r.deviation ? c.variance + s * c.stride : nullptr,
                          work_[0].noise_from_below[s], drive_.columns, r.output(), drive_[s]);
  }

  std::span<int> active(list, c.count);
  float change[kTile];
  const auto feel = [&](int64_t l) {
    Work& own = work_[l];
    const auto add = [&](const float* a, const float* b, int s) {
      simd().add(a, b, own.field.columns, own.field[s]);
    };
    if (l > 0) read(l, true, states, row, active, c.energy);
    for (const int s : active) add(l ? own.sums[s] : drive_[s], layers_[l].bias, s);
    if (l < top) read(l + 1, false, states, row, active, c.energy);
    for (const int s : active) {
      if (l < top) add(own.field[s], own.sums[s], s);
      for (int64_t k = 0; l == top && nudge && k < outputs; ++k)
        own.field[s][k] += nudge * c.target[s * outputs + k];
    }
  };
  const auto move = [&](int64_t l) {
    simd().move_layer(active.size(), {nullptr, 0, states[l].columns}, nullptr,
                      pick(work_[l].field, 0, active).data(), l < top ? moves.hidden : moves.output,
                      pick(states[l], row, active).data(), change);
  };
  for (int64_t step = 1; step <= dynamics.steps && !active.empty(); ++step) {
    std::fill_n(change, kTile, 0.0f);
    // A sweep moves each layer at once, and an Euler step when all have felt the old states.
    for (int64_t l = 0; l <= top; ++l) {
      feel(l);
      if (dynamics.sweep) move(l);
    }
    for (int64_t l = 0; l <= top && !dynamics.sweep; ++l) move(l);
    size_t unsettled = 0;
    for (size_t i = 0; i < active.size(); ++i) {
      const int s = active[i];
      steps[s] = step, residual[s] = change[i] / moves.hidden.rate;
      if (residual[s] > dynamics.tolerance) active[unsettled++] = s;
    }
    active = active.first(unsettled);
  }
}

void relax_analog(const RelaxProblem& p, std::span<const AnalogRead> reads,
                  const Dynamics& dynamics, double* joules) {
  // The drive goes through an exact first layer, without weights or bias.
  std::deque<Held> held;
  const Rows no_bias(1, p.sizes[0]);
  std::vector<AnalogLayer> layers;
  layers.emplace_back(held.emplace_back(p.sizes[0], 0), ReadSettings{}, no_bias[0]);
  std::vector<uint64_t> keys(2);
  for (size_t l = 0; l < reads.size(); ++l) {
    Held& own = held.emplace_back(p.sizes[l + 1], p.sizes[l]);
    own.weights.fill(p.weights[l]);
    own.variance.emplace(p.sizes[l + 1], p.sizes[l], false).fill(reads[l].variance);
    layers.emplace_back(own, reads[l].reading, p.biases[l]).row_loads.set(0, reads[l].row_loads);
    layers.back().column_loads.set(0, reads[l].column_loads);
    keys.insert(keys.end(), reads[l].keys, reads[l].keys + 2);
  }
  relax_in_cohorts(
      p, [&] { return AnalogRelaxer(layers); },
      [&](auto& relaxer, auto& states, Rows& drive, const float* target, int64_t first, int count) {
        double* energy = joules + first * std::ssize(layers);
        relaxer.relax(states, 0, {first, count, drive[0], nullptr, drive.stride, target, energy},
                      keys.data(), p.nudge, dynamics);
      });
}

}  // namespace memtorch
