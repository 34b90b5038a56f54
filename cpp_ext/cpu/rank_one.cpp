#include "cpu/rank_one.h"

#include <span>
#include <utility>

namespace memtorch {

constexpr int64_t kFewPairs = 4;  // in a row of a panel, which are served sooner one by one

// Calls visit(slot in the copy, index in the tensors) for every pair, in parallel.
template <class Visit>
void RankOneCrossbar::for_each(Visit visit) {
  weights.for_each([&](float& weight, int64_t index) { visit(&weight - weights[0], index); });
}

RankOneCrossbar::RankOneCrossbar(const Crossbar& c, int64_t rows, int64_t columns, bool transposed,
                                 int64_t groups, const float* present)
    : weights(rows, columns, transposed),
      home_(c),
      groups_(groups),
      slots_(weights.count * weights.rows * kPanel),
      g_pos_(slots_),
      g_neg_(slots_),
      remainder_(slots_),
      present_(present ? slots_ : 0),
      pulses_(2 * slots_),
      copy_{g_pos_.data(), g_neg_.data(), remainder_.data(), pulses_.data(), c.tally,
            slots_,        c.rows,        c.settings,        c.seed,         c.writes},
      masked_(present),
      write_(),
      transposed_(transposed),
      cycles_(c),
      most_steps_(1, weights.columns),
      by_column_(1, weights.columns),
      remainders_(groups < weights.columns ? groups : 0, weights.rows),
      requests_(1, weights.rows),
      crossings_(groups) {
  for_each([&](int64_t slot, int64_t index) {
    copy_.g_pos[slot] = c.g_pos[index];
    copy_.g_neg[slot] = c.g_neg[index];
    copy_.remainder[slot] = c.remainder[index];
    pulses_[slot] = c.pulses[index];
    pulses_[slots_ + slot] = c.pulses[c.pairs + index];
    weights[0][slot] = c.read(index);
    if (present) present_.data()[slot] = present[index];
  });
  shared_ = gather_remainders();
}

// Returns whether the remainders within each group agree, and will go on agreeing.
bool RankOneCrossbar::gather_remainders() {
  const PulseSettings& s = copy_.settings;
  if (groups_ == weights.columns || !s.whole_pulses || s.policy == kStochastic ||
      s.policy == kVerify) {
    return false;
  }
  for (const bool check : {false, true}) {
    for (int64_t column = 0; column < weights.columns; ++column) {
      float* shared = remainders_[group_of(column)];
      for (int64_t row = 0; row < weights.rows; ++row) {
        const int64_t at = index(row, column);
        if (masked_ && !present_.data()[slot(row, column)]) continue;
        if (check && shared[row] != home_.remainder[at]) return false;
        shared[row] = home_.remainder[at];
      }
    }
  }
  return true;
}

int32_t RankOneCrossbar::pulses_for(float steps) const {
  const PulseSettings& s = copy_.settings;
  return ceil(smaller(steps, 2 * s.steps)) * (s.both ? 2 : 1);
}

void RankOneCrossbar::count_cycles() {
  for (int64_t row = 0; transposed_ && row < weights.columns; ++row) {
    if (const float steps = std::exchange(most_steps_[0][row], 0)) {
      cycles_.note_row(row, pulses_for(steps));
    }
  }
  cycles_.finish();
}

void RankOneCrossbar::begin_write(const float* by_row, const float* by_group) {
  count_cycles();
  write_ = memtorch::begin_write(copy_.settings, copy_.seed, copy_.writes++);
  by_row_ = by_row;
  if (groups_ == weights.columns) {
    by_column_.set(0, by_group);
  } else if (!shared_) {
    for (int64_t c = 0; c < weights.columns; ++c) by_column_[0][c] = by_group[group_of(c)];
  }
  thread_local std::vector<Entry> found;
  if (shared_) found.resize(weights.rows);
  for (int64_t g = 0; shared_ && g < groups_; ++g) {
    float *request = requests_[0], *remainder = remainders_[g];
    for (int64_t row = 0, rows = weights.rows; row < rows; ++row)
      request[row] = by_group[g] * by_row[row];
    const int64_t count = simd().screen(request, write_.remembers ? remainder : nullptr,
                                        weights.rows, gate_of(write_), 0, found.data());
    crossings_[g].assign(found.begin(), found.begin() + count);
    for (const auto [row, pending] : crossings_[g])
      remainder[row] = plan(write_, 0, pending).remainder;
  }
}

void RankOneCrossbar::serve_pair(int64_t row, int64_t column, float pending) {
  const int64_t at = slot(row, column);
  const int32_t before = copy_.pulses_of(at);
  copy_.remainder[at] = program_pair(copy_, write_, at, index(row, column), pending);
  cycles_.note_row(transposed_ ? column : row, copy_.pulses_of(at) - before);
  weights[0][at] = copy_.read(at);
}

// Sends steps[c] for the columns from begin to end of one row of a panel. Other steps must be zero.
void RankOneCrossbar::send(int64_t panel, int64_t row, int64_t begin, int64_t end,
                           const float* steps, auto pending) {
  const int64_t first = panel * kPanel, at = slot(row, first);
  uint32_t left[kPanel];
  int64_t count = 0;
  if (write_.linear) {
    const PairRun run{copy_.g_pos + at,
                      copy_.g_neg + at,
                      weights[0] + at,
                      {copy_.pulses + at, copy_.pulses + slots_ + at},
                      steps,
                      begin,
                      end,
                      uint32_t(index(row, first)),
                      uint32_t(weights.per_column),
                      nullptr};
    count = simd().pulse_linearly(write_, run, left);
    float* most = most_steps_[0] + first;
    int32_t largest = 0;  // as integers, magnitudes sort like the numbers and vectorise
    for (int64_t c = begin; c < end; ++c) {
      const float size = std::abs(steps[c]);
      if (transposed_) most[c] = size > most[c] ? size : most[c];
      largest = std::max(largest, std::bit_cast<int32_t>(size));
    }
    if (!transposed_) cycles_.note_row(row, pulses_for(std::bit_cast<float>(largest)));
  }
  for (int64_t c = begin; !write_.linear && c < end; ++c) {
    if (steps[c] != 0) left[count++] = c;
  }
  for (const uint32_t c : std::span(left, count)) serve_pair(row, first + c, pending(c));
}

void RankOneCrossbar::serve_group(int64_t panel, int64_t group) {
  const auto edge = [&](int64_t g) {
    return std::clamp<int64_t>(divide_up(g * weights.columns, groups_) - panel * kPanel, 0, kPanel);
  };
  const int64_t begin = edge(group), end = edge(group + 1);
  const std::vector<Entry>& crossings = crossings_[group];
  float steps[kPanel] = {};
  for (size_t i = 0; i < crossings.size(); ++i) {
    for (int64_t c = begin; i + 1 < crossings.size() && c < end + 15; c += 16) {
      prefetch(copy_, slot(crossings[i + 1].position, panel * kPanel + std::min(c, end - 1)));
    }
    const int64_t row = crossings[i].position;
    const float pending = crossings[i].value;
    const float whole = plan(write_, 0, pending).steps;
    const float* present = present_.data() + (masked_ ? slot(row, panel * kPanel) : 0);
    for (int64_t c = begin; c < end; ++c) steps[c] = masked_ ? whole * present[c] : whole;
    send(panel, row, begin, end, steps, [=](int64_t) { return pending; });
  }
}

void RankOneCrossbar::serve_pairs(int64_t panel, int64_t row) {
  const PulseSettings& s = copy_.settings;
  const int64_t first = panel * kPanel, at = slot(row, first);
  const float *by_column = by_column_[0] + first, factor = by_row_[row];
  if (factor == 0) return;
  float request[kPanel];
  for (int64_t c = 0; c < kPanel; ++c) request[c] = factor * by_column[c];
  for (int64_t c = 0; masked_ && c < kPanel; ++c) request[c] *= present_.data()[at + c];

  if (copy_.ideal()) {
    float* weight = weights[0] + at;
    for (int64_t c = 0; c < kPanel; ++c) weight[c] += request[c];
  } else if (s.policy == kThreshold && s.by_sign) {
    const float gate = write_.gate;
    float steps[kPanel];
    for (int64_t c = 0; c < kPanel; ++c) steps[c] = (request[c] > gate) - (request[c] < -gate);
    send(panel, row, 0, kPanel, steps, [&](int64_t c) { return request[c]; });
  } else if (!s.whole_pulses && (s.policy == kAccumulate || s.policy == kStochastic)) {
    const float per_weight = 1 / write_.weight_step;
    float steps[kPanel];
    for (int64_t c = 0; c < kPanel; ++c) steps[c] = request[c] * per_weight;
    send(panel, row, 0, kPanel, steps, [&](int64_t c) { return request[c]; });
  } else {
    // The gate's random draw belongs to a pair's index, so this takes the strided form.
    const int64_t start[] = {0, 1};
    const Entry one{0, 1};
    Entry found[kPanel];
    const int64_t count = simd().screen_product(
        {start, &one, 1}, request, 0, write_.remembers ? copy_.remainder + at : nullptr,
        gate_of(write_), {uint32_t(index(row, first)), 0, uint32_t(weights.per_column)}, nullptr,
        found);
    if (count < kFewPairs || !write_.linear || s.policy == kVerify) {
      for (const auto [c, pending] : std::span(found, count)) serve_pair(row, first + c, pending);
      return;
    }
    float steps[kPanel] = {};
    for (const auto [c, pending] : std::span(found, count)) {
      const Plan planned = plan(write_, index(row, first + c), pending);
      steps[c] = planned.steps, request[c] = pending, copy_.remainder[at + c] = planned.remainder;
    }
    send(panel, row, 0, kPanel, steps, [&](int64_t c) { return request[c]; });
  }
}

void RankOneCrossbar::serve(int64_t panel) {
  if (shared_) {
    const int64_t last = std::min((panel + 1) * kPanel, weights.columns) - 1;
    for (int64_t g = group_of(panel * kPanel); g <= group_of(last); ++g) serve_group(panel, g);
  } else {
    for (int64_t row = 0; row < weights.rows; ++row) serve_pairs(panel, row);
  }
}

float RankOneCrossbar::difference(int64_t index) const {
  const int64_t at = transposed_ ? slot(index % weights.rows, index / weights.rows)
                                 : slot(index / weights.columns, index % weights.columns);
  return weights[0][at] / static_cast<float>(copy_.settings.gain);
}

void RankOneCrossbar::close() {
  count_cycles();
  for_each([&](int64_t slot, int64_t index) {
    if (home_.ideal()) return home_.hold_exactly(index, weights[0][slot]);
    home_.g_pos[index] = copy_.g_pos[slot];
    home_.g_neg[index] = copy_.g_neg[slot];
    home_.pulses[index] = pulses_[slot];
    home_.pulses[home_.pairs + index] = pulses_[slots_ + slot];
    if (!shared_) home_.remainder[index] = copy_.remainder[slot];
  });
  for (int64_t column = 0; shared_ && column < weights.columns; ++column) {
    const float* shared = remainders_[group_of(column)];
    for (int64_t row = 0; row < weights.rows; ++row) {
      if (!masked_ || present_.data()[slot(row, column)])
        home_.remainder[index(row, column)] = shared[row];
    }
  }
}

}  // namespace memtorch
