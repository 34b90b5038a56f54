#include "cpu/relaxation/hopfield.h"

#include <array>
#include <cmath>

#include "cpu/relaxation/cohorts.h"

namespace memtorch {

template <class Float>
static std::array<Float*, kCohort> pick(Float* first, int64_t stride, const int* rows, int count) {
  std::array<Float*, kCohort> picked;
  for (int i = 0; i < count; ++i) picked[i] = first + rows[i] * stride;
  return picked;
}

constexpr int64_t kFreshEvery = 8;  // sweeps, so that the rounding of increments cannot add up

Relaxer::Relaxer(int64_t first_size, std::vector<Connection> connections)
    : cohort(std::ranges::any_of(connections, is_wide, &Connection::weights) ? kCohort : kTile),
      connections_(std::move(connections)) {
  fields_.emplace_back(cohort, first_size);
  for (const Connection& c : connections_) {
    fields_.emplace_back(cohort, c.weights.rows);
    for (auto* rows : {&fed_, &work_})
      rows->emplace_back(is_wide(c.weights) ? cohort : 0, c.weights.columns);
  }
  if (connections_.size() == 1 && Shortlist::suits(connections_[0])) {
    for (int s = 0; s < kTile; ++s) shortlists_.emplace_back(connections_[0]);
  }
}

// A unit at either end of its range stays there, so the changes have more zeros than the states.
void Relaxer::feed_wide(int64_t l, std::span<const int> active, const float* const* state,
                        bool afresh) {
  Rows &fed = fed_[l], &change = work_[l], &field = fields_[l + 1];
  const int count = active.size();
  for (int i = 0; i < count; ++i) {
    const int s = active[i];
    if (afresh) {
      std::fill_n(fed[s], fed.stride, 0.0f);
      std::fill_n(field[s], field.stride, 0.0f);  // NaN spreads into the padding
      field.set(s, connections_[l].bias);
    }
    simd().subtract(state[i], fed[s], 1, fed.columns, change[s]);
    fed.set(s, state[i]);
  }
  simd().add_product(count, pick(change[0], change.stride, active.data(), count).data(),
                     connections_[l].transposed,
                     pick(field[0], field.stride, active.data(), count).data());
}

static void exchange(float* own, int64_t count, std::vector<float>& kept, int64_t at, bool save) {
  if (std::ssize(kept) < at + count) kept.resize(at + count);
  save ? std::copy_n(own, count, &kept[at]) : std::copy_n(&kept[at], count, own);
}

void Relaxer::share(std::span<Rows> states, int64_t row, int count, bool save) {
  int64_t at = 0;
  const auto copy = [&](Rows& rows, int64_t first) {
    exchange(rows[first], count * rows.stride, left_for_twin_, at, save);
    at += count * rows.stride;
  };
  for (size_t l = 0; l < connections_.size(); ++l) {
    copy(states[l], row);
    copy(fields_[l], 0);
    if (is_wide(connections_[l].weights)) copy(fed_[l], 0);
  }
}

void Relaxer::relax(std::span<Rows> states, int64_t row, int count, const float* drive,
                    int64_t stride, const float* target, float nudge, const Dynamics& dynamics,
                    Phase phase) {
  const int64_t top = std::ssize(connections_), outputs = states[top].columns;
  const Moves moves = moves_of(dynamics, nudge);

  int active[kCohort] = {};  // the samples that have not settled yet
  for (int s = 0; s < count; ++s) active[s] = s, steps[s] = 0, residual[s] = INFINITY;
  float change[kCohort];
  const auto state = [&](int64_t l) {
    return pick(states[l][row], states[l].stride, active, count);
  };
  const auto field = [&](int64_t l) {
    return pick(fields_[l][0], fields_[l].stride, active, count);
  };
  const auto current = [&](int64_t l) {
    return l == 0 && top > 0 ? pick(drive, stride, active, count)
                             : pick<const float>(fields_[l][0], fields_[l].stride, active, count);
  };
  const auto feed = [&](int64_t l, int64_t step) {
    const Connection& c = connections_[l - 1];
    if (is_wide(c.weights)) {
      // The nudge is added to the top layer's field in place.
      const bool afresh = l == top || !dynamics.sweep || step % kFreshEvery == 1;
      feed_wide(l - 1, std::span(active, count), state(l - 1).data(), afresh);
    } else {
      simd().feed_up(count, c.weights, c.bias, state(l - 1).data(), field(l).data());
    }
  };
  const auto move = [&](int64_t l) {
    const PanelView weights = connections_[l].weights;
    const auto below = current(l);
    if (!is_wide(weights)) {
      return simd().move_layer(count, weights, state(l + 1).data(), below.data(), moves.hidden,
                               state(l).data(), change);
    }
    const auto sums = pick(work_[l][0], work_[l].stride, active, count);
    for (int i = 0; i < count; ++i) std::copy_n(below[i], work_[l].stride, sums[i]);
    simd().add_product(count, state(l + 1).data(), weights, sums.data());
    simd().move_layer(count, {nullptr, 0, weights.columns}, nullptr, sums.data(), moves.hidden,
                      state(l).data(), change);
  };
  const bool fused = dynamics.sweep && top > 0 && outputs <= kNarrow;
  const bool shares = dynamics.sweep && dynamics.tolerance < 0 && dynamics.steps > 1 && top > 1;
  const bool gives = shares && phase == Phase::kFirstTwin,
             takes = shares && phase == Phase::kSecondTwin;
  if (takes) share(states, row, count, false);

  for (int64_t step = 1; step <= dynamics.steps && count > 0; ++step) {
    std::fill_n(change, count, 0.0f);
    // A sweep feeds each layer from the new state below it, an Euler step from the old one.
    for (int64_t l = 1; l <= top && !dynamics.sweep; ++l) feed(l, step);
    for (int64_t l = 0; l < top; ++l) {
      if (takes && (step == 1 || (step == 2 && l < top - 1))) continue;
      if (gives && step == 2 && l == top - 1) share(states, row, count, true);
      if (fused && l == top - 1) {
        const Connection& c = connections_[l];
        // A lone hidden layer follows from the outputs, so only the residual needs its old states.
        const bool record =
            top > 1 || dynamics.tolerance >= 0 || step + (phase == Phase::kPlain) >= dynamics.steps;
        if (record || shortlists_.empty()) {
          simd().sweep_narrow(count, c.weights, c.bias, state(top).data(), current(l).data(),
                              record, state(l).data(), change, field(top).data());
          continue;
        }
        for (const int s : std::span(active, count)) {
          shortlists_[s].sweep(drive + s * stride, states[top][row + s], step > 2, fields_[top][s]);
        }
      } else {
        move(l);
        if (dynamics.sweep) feed(l + 1, step);
      }
    }
    if ((gives || takes) && step == 1) {
      exchange(fields_[top][0], count * fields_[top].stride, first_field_, 0, gives);
    }
    for (int i = 0; i < count; ++i) {
      const int s = active[i];
      if (top == 0) fields_[0].set(s, drive + s * stride);
      for (int64_t k = 0; target && k < outputs; ++k) {
        fields_[top][s][k] += nudge * target[s * outputs + k];
      }
    }
    simd().move_layer(count, {nullptr, 0, outputs}, nullptr, field(top).data(), moves.output,
                      state(top).data(), change);

    int unsettled = 0;
    for (int i = 0; i < count; ++i) {
      steps[active[i]] = step;
      residual[active[i]] = change[i] / moves.hidden.rate;
      if (residual[active[i]] > dynamics.tolerance) active[unsettled++] = active[i];
    }
    count = unsettled;
  }
}

void project(const float* input, int64_t samples, const float* weight, const float* bias,
             int64_t out_size, int64_t in_size, float* out) {
  constexpr int64_t kChunk = 64;  // samples that use a panel while it is in the cache
  Panels panels(out_size, in_size, true);
  panels.fill(weight);
  Rows padded_bias(1, out_size);
  padded_bias.set(0, bias);
  parallel_for(divide_up(samples, kChunk), [&](int64_t begin, int64_t end) {
    Sparse sparse;
    Rows result(kChunk, out_size);
    for (int64_t first = begin * kChunk; first < end * kChunk; first += kChunk) {
      const int64_t count = std::min(kChunk, samples - first);
      sparse.assign(input + first * in_size, count, in_size, in_size);
      for (int64_t p = 0; p < panels.count; ++p) {
        simd().sparse_product(sparse.view(), panels[p], padded_bias[0] + p * kPanel,
                              result[0] + p * kPanel, result.stride);
      }
      for (int64_t s = 0; s < count; ++s) result.get(s, out + (first + s) * out_size);
    }
  });
}

void relax(const RelaxProblem& p, const Dynamics& dynamics) {
  const int64_t layers = std::ssize(p.sizes);
  std::vector<Panels> weights;
  std::vector<Connection> connections;
  weights.reserve(2 * layers);
  for (int64_t l = 1; l < layers; ++l) {
    weights.emplace_back(p.sizes[l], p.sizes[l - 1], false).fill(p.weights[l - 1]);
    connections.push_back({weights.back().view(), p.biases[l - 1]});
    if (!is_wide(weights.back().view())) continue;
    weights.emplace_back(p.sizes[l], p.sizes[l - 1], true).fill(p.weights[l - 1]);
    connections.back().transposed = weights.back().view();
  }
  relax_in_cohorts(
      p, [&] { return Relaxer(p.sizes[0], connections); },
      [&](auto& relaxer, auto& states, Rows& drive, const float* target, int64_t, int count) {
        relaxer.forget();
        relaxer.relax(states, 0, count, drive[0], drive.stride, target, p.nudge, dynamics);
      });
}

}  // namespace memtorch
