#include "cpu/programming/trains.h"

#include <span>

namespace memtorch {
namespace {

constexpr uint64_t kTrainStreams = uint64_t{1} << 41;
constexpr int64_t kTermsAtOnce = 256;
constexpr int64_t kRowsAtOnce = 16;  // a task's share, which fills a cache line of a transpose

// The slots that two trains share. The portable build has no instruction for this.
int shared_slots(uint32_t a, uint32_t b) {
  uint32_t x = a & b & ~kNegative;
  x -= x >> 1 & 0x55555555;
  x = (x & 0x33333333) + (x >> 2 & 0x33333333);
  return ((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24;
}

// The lines that fire for one term.
struct Term {
  std::vector<Firing> storage;
  std::span<const Firing> rows, columns;
  int64_t first_row;       // of its group
  uint64_t noise_keys[2];  // of the step, and of the range
  int side;
  int64_t slots, cycles, drives;
};

// Gathers bursts of pulses, so that their devices are drawn in vectors and fetched ahead of use.
class Bursts {
 public:
  Bursts(const Crossbar& c, const Write& write, Held* weights)
      : c_(c), s_(write.settings), write_(write), weights_(weights), columns_(c.columns()) {
    each_[0] = response(s_, s_.set_voltage, s_.set_threshold, s_.reset_threshold);
    each_[1] = response(s_, s_.reset_voltage, s_.set_threshold, s_.reset_threshold);
    // A plan takes every device to answer a pulse as a nominal one does.
    plans_ = !(s_.threshold_spread || s_.stuck_low || s_.stuck_high || s_.endurance ||
               s_.abrupt_reset) &&
             each_[0] && each_[1];
  }

  // `pulses` is signed as in `pulse`, and may be 0.
  void add(const Term& term, int64_t row, int64_t column, int side, int pulses) {
    const uint32_t index = row * columns_ + column;
    __builtin_prefetch(g_[side] + index);
    __builtin_prefetch(c_.pulses + side * c_.pairs + index);
    plan_.device[count_] = 2 * index + side;
    bursts_[count_] = {&term, int32_t(row), int32_t(column), pulses};
    count_ += pulses != 0;
    if (count_ == BurstPlan::kMost) send();
  }

  void send() {
    plans_ ? send_planned() : send_each();
    count_ = 0;
  }

  int64_t sent = 0;

 private:
  struct Burst {
    const Term* term;
    int32_t row, column, pulses;
  };

  // `move(i, g, before)` gives the conductance after burst i.
  template <class Move>
  void apply(Move move) {
    for (int i = 0; i < count_; ++i) {
      const Burst& b = bursts_[i];
      const uint32_t index = plan_.device[i] / 2, side = plan_.device[i] % 2;
      int32_t& before = c_.pulses[side * c_.pairs + index];
      g_[side][index] = move(i, g_[side][index], before);
      before += std::abs(b.pulses);
      sent += std::abs(b.pulses);
      show(c_, b.row, b.column, index, weights_);
    }
  }

  void send_each() {
    apply([&](int i, double g, int32_t before) {
      const uint32_t device = plan_.device[i];
      const Term& term = *bursts_[i].term;
      return pulse(s_, write_.constants, draw_device(s_, write_.traits, device), g, before,
                   bursts_[i].pulses, s_.cycle_noise ? normal(term.noise_keys[0], device) : 0,
                   s_.range_noise ? normal(term.noise_keys[1], device) : 0);
    });
  }

  // The rest of `pulse`. Up and down come at random, so tables take the place of branches.
  void send_planned() {
    BurstPlan& p = plan_;
    for (int i = 0; i < count_; ++i) {
      const Burst& b = bursts_[i];
      p.steps[i] = std::abs(b.pulses) * each_[b.pulses < 0];
      for (const int n : {0, 1}) {
        p.keys[n][0][i] = b.term->noise_keys[n], p.keys[n][1][i] = b.term->noise_keys[n] >> 32;
      }
    }
    simd().plan_bursts(s_, write_.traits.of, count_, p);
    const Curve* curves[] = {&s_.curve_up, &s_.curve_down};
    const double constants[] = {write_.constants.up, write_.constants.down}, ways[] = {1, -1};
    const double straight[] = {double(!s_.nonlinearity_up), double(!s_.nonlinearity_down)};
    const bool levelled = s_.whole_pulses && is_regular(s_);
    apply([&](int i, double g, int32_t) {
      const int down = p.steps[i] < 0;
      double behind = down + ways[down] * (g - p.low[i]) / (p.high[i] - p.low[i]);
      if (curves[down]->knots) {
        behind = along(*curves[down], behind, p.travel[i]);
      } else {
        behind += straight[down] * p.travel[i] + (constants[down] + behind) * p.growth[i];
      }
      double level = clip(clip(down + ways[down] * behind, 0, 1) + p.noise[i], 0, 1);
      if (levelled) level = rint(level * p.levels[i]) / p.levels[i];
      return p.low[i] * (1 - level) + p.high[i] * level;
    });
  }

  const Crossbar& c_;
  const PulseSettings& s_;
  const Write& write_;
  Held* weights_;
  const int64_t columns_;
  float* const g_[2] = {c_.g_pos, c_.g_neg};
  double each_[2];  // the signed steps of a set pulse and of a reset pulse
  bool plans_;
  BurstPlan plan_{};
  Burst bursts_[BurstPlan::kMost];
  int count_ = 0;
};

void draw_trains(const Crossbar& c, const Write& write, const Products& p, int64_t number,
                 double step, int most_slots, Term& term) {
  const int64_t rows = c.rows / p.groups, columns = c.columns();
  const float *left = p.left + number * rows, *right = p.right + number * columns;
  term.rows = term.columns = {};
  term.slots = term.cycles = term.drives = 0;
  const Extent a = simd().extent(left, rows);
  if (a.largest == 0) return;
  const Extent b = simd().extent(right, columns);
  const double most = double{a.largest} * b.largest / step;
  if (most == 0) return;

  const int slots = clip(ceil(most - kSlack), 1, most_slots);
  const double peak = sqrt(most / slots);
  const uint64_t key = fork(write.key, kTrainStreams + number);
  if (std::ssize(term.storage) < rows + columns) term.storage.resize(rows + columns);
  Firing* out = term.storage.data();
  term.rows = {out, size_t(simd().fire(left, rows, peak / a.largest, slots, key, 0, out))};
  out += term.rows.size();
  term.columns = {out,
                  size_t(simd().fire(right, columns, peak / b.largest, slots, key, rows, out))};
  term.first_row = number % p.groups * rows;
  term.noise_keys[0] = fork(write.key, 2 * number + 1);
  term.noise_keys[1] = fork(term.noise_keys[0], 0);
  term.side = key >> 63;
  term.slots = slots;
  term.cycles = slots * a.signs * b.signs;
  for (const Firing row : term.rows) term.drives += shared_slots(row.train, ~0u) * b.signs;
  for (const Firing column : term.columns) term.drives += shared_slots(column.train, ~0u) * a.signs;
}

// Sends one term to the rows from `begin` to `end`.
void coincide(const Term& term, int64_t begin, int64_t end, Sides sides, int burst,
              Bursts& bursts) {
  const auto line = [&](Firing row) { return term.first_row + row.line; };
  auto row = std::ranges::lower_bound(term.rows, begin, {}, line);
  for (; row != term.rows.end() && line(*row) < end; ++row) {
    for (const Firing column : term.columns) {
      const int count = burst * shared_slots(row->train, column.train);
      const bool down = (row->train ^ column.train) & kNegative;
      const int side = sides == Sides::kOne ? term.side : sides == Sides::kRising && down;
      bursts.add(term, line(*row), column.line, side, down == side ? count : -count);
      if (sides == Sides::kBoth)
        bursts.add(term, line(*row), column.line, 1, down ? count : -count);
    }
  }
}

}  // namespace

double size_of(const Crossbar& c, const Products& p, double most_terms) {
  const int64_t rows = c.rows / p.groups, columns = c.columns();
  double largest = 0, total = 0;
  for (int64_t t = 0; t < p.terms; ++t) {
    const double size = double{simd().extent(p.left + t * rows, rows).largest} *
                        simd().extent(p.right + t * columns, columns).largest;
    if (!std::isfinite(size)) return INFINITY;
    largest = larger(largest, size);
    total += size;
  }
  const double most = most_terms * p.groups;
  return most > 0 && 4 * most < p.terms ? larger(largest, total / most) : largest;
}

// Each pair meets the terms in their order, whichever thread serves its row.
void send_trains(const Crossbar& c, const Write& write, const Products& p, double step, int slots,
                 Sides sides, int burst, Held* weights) {
  thread_local std::vector<Term> kept(kTermsAtOnce);
  std::atomic<int64_t> pulses = 0;
  const auto share = [&](int64_t count, int64_t work, auto body) {
    work > 20'000 ? parallel_for(count, body) : body(0, count);
  };
  for (int64_t first = 0; first < p.terms; first += kTermsAtOnce) {
    const std::span<Term> terms(kept.data(), std::min(kTermsAtOnce, p.terms - first));
    share(terms.size(), terms.size() * (c.rows + c.columns()), [&](int64_t begin, int64_t end) {
      for (int64_t t = begin; t < end; ++t)
        draw_trains(c, write, p, first + t, step, slots, terms[t]);
    });
    int64_t crossings = 0;
    for (const Term& term : terms) {
      crossings += term.rows.size() * term.columns.size();
      c.tally[kTrainCycles] += burst * term.cycles;
      c.tally[kTrainDrives] += burst * term.drives;
      c.tally[kOperations] += term.slots * (c.rows / p.groups + c.columns());
    }
    share(divide_up(c.rows, kRowsAtOnce), 50 * crossings, [&](int64_t begin, int64_t end) {
      Bursts bursts(c, write, weights);
      for (int64_t row = begin * kRowsAtOnce; row < end * kRowsAtOnce; row += kRowsAtOnce) {
        for (const Term& term : terms) coincide(term, row, row + kRowsAtOnce, sides, burst, bursts);
      }
      bursts.send();
      pulses += bursts.sent;
    });
  }
  c.tally[kTrainPulses] += pulses;
}

}  // namespace memtorch
