#include "cpu/programming/schemes.h"

namespace memtorch {
namespace {

void refresh(const Crossbar& c, const Write& w, double level, int first_burst, Held* weights) {
  const PulseSettings& s = c.settings;
  const double span = level * (s.g_max - s.g_min);
  const float top = s.g_min + span;
  const int64_t columns = c.columns();
  std::atomic<int64_t> cycles = 0;
  parallel_for(c.rows, [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      int32_t busiest = 0;
      for (int64_t index = row * columns; index < (row + 1) * columns; ++index) {
        if (c.g_pos[index] <= top && c.g_neg[index] <= top) continue;
        Pair p{uint32_t(index),
               {draw_device(s, w.traits, 2 * index), draw_device(s, w.traits, 2 * index + 1)},
               {c.g_pos[index], c.g_neg[index]},
               {c.pulses[index], c.pulses[c.pairs + index]}};
        const double target = p.g[0] - p.g[1];
        if (std::abs(c.g_pos[index] - c.g_neg[index]) > float(span)) continue;
        for (const int side : {0, 1})
          pulse_side(w, p, side, s.abrupt_reset ? -1 : -s.steps, first_burst);
        const int side = target < p.g[0] - p.g[1];
        for (int tries = 1; tries <= s.steps; ++tries) {
          if ((side ? -1 : 1) * (target - (p.g[0] - p.g[1])) <= w.device_step / 2) break;
          pulse_side(w, p, side, 1, first_burst + tries);
        }
        busiest = std::max(busiest, p.pulses[0] + p.pulses[1] - c.pulses_of(index));
        c.g_pos[index] = p.g[0], c.g_neg[index] = p.g[1];
        c.pulses[index] = p.pulses[0], c.pulses[c.pairs + index] = p.pulses[1];
        show(c, row, index - row * columns, index, weights);
      }
      cycles += busiest;
    }
  });
  c.tally[kRowCycles] += cycles;
  c.tally[kRowReads] += 2 * c.rows + cycles;
}

float chopper(const SchemeSettings& s, int64_t visits) {
  return s.chops() && visits / int64_t(s.period) % 2 ? -1 : 1;
}

// Reads the next lines of the fast array. Fills `wanted` with the steps for the weights' same
// lines.
void read_lines(const Scheme& scheme, int64_t first, int64_t lines, float factor, float* wanted) {
  const SchemeSettings& s = scheme.settings;
  const Crossbar& fast = scheme.fast;
  const int64_t columns = fast.columns();
  const float blend = smaller(5 / s.period, 1);
  float *filter = scheme.memory, *mean = filter, *reference = filter;
  if (s.chops()) mean += fast.pairs, reference += 2 * fast.pairs;
  const auto body = [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      int64_t column = first % columns, visits = first / columns;
      for (int64_t line = 0; line < lines; ++line) {
        const int64_t at = row * columns + column;
        float held = fast.read(at);
        if (s.chops()) {
          mean[at] += blend * (held - mean[at]);
          held = chopper(s, visits) * (held - reference[at]);
          if ((visits + 1) % int64_t(s.period) == 0) reference[at] = mean[at];
        }
        float steps = factor * held;
        if (s.filters) {
          filter[at] += steps;
          steps = clip(std::trunc(filter[at]), -s.most_steps, s.most_steps);
          if (steps != 0) filter[at] = 0;
        }
        wanted[line * fast.rows + row] = steps;
        if (++column == columns) column = 0, ++visits;
      }
    }
  };
  fast.rows* lines > 2000 ? parallel_for(fast.rows, body) : body(0, fast.rows);
}

}  // namespace

bool Scheme::write(const Products& products, Held* weights) {
  const SchemeSettings& s = settings;
  const double largest = size_of(array, products, s.most_terms);
  if (!std::isfinite(largest)) return false;
  const Write own = begin_write(array.settings, array.seed, array.writes++);
  const Sides sides = static_cast<Sides>(s.sides);
  const double usual = array.settings.gain * own.device_step * (sides == Sides::kBoth ? 2 : 1);
  const double step = s.step > 0 ? s.step : usual * s.burst;
  if (!s.transfers()) {
    send_trains(array, own, products, step, s.slots, sides, s.burst, weights);
    if (s.refreshes() && array.writes % uint64_t(s.refresh_every) == 0) {
      refresh(array, own, s.refresh_level, products.terms, weights);
    }
    return true;
  }

  if (largest > 0) *size = *size == 0 ? largest : 0.99 * *size + 0.01 * largest;
  const double worth = (s.auto_scale && *size > 0 ? *size : step) / s.fast_rate;
  const int64_t columns = array.columns(), lines = smaller(s.lines, columns);
  const int64_t first = fast.writes * lines;
  thread_local std::vector<float> chopped, wanted, chosen;
  Products sent = products;
  if (s.chops()) {
    chopped.resize(products.terms * columns);
    const float read = chopper(s, first / columns + 1), unread = chopper(s, first / columns);
    for (int64_t t = 0, edge = first % columns; t < products.terms; ++t) {
      const float* right = products.right + t * columns;
      float* out = chopped.data() + t * columns;
      for (int64_t k = 0; k < edge; ++k) out[k] = read * right[k];
      for (int64_t k = edge; k < columns; ++k) out[k] = unread * right[k];
    }
    sent.right = chopped.data();
  }
  const Write other = begin_write(fast.settings, fast.seed, fast.writes++);
  send_trains(fast, other, sent, worth, s.slots, Sides::kPositive, s.fast_burst, nullptr);

  wanted.resize(lines * array.rows);
  const double fast_step = fast.settings.gain * other.device_step * s.fast_burst;
  const double share = s.transfer_rate * columns / lines;
  read_lines(*this, first, lines, share * worth / fast_step / step, wanted.data());
  chosen.assign(lines * columns, 0);
  for (int64_t line = 0; line < lines; ++line)
    chosen[line * columns + (first + line) % columns] = 1;
  send_trains(array, own, {wanted.data(), chosen.data(), lines, 1}, 1, s.slots, sides, s.burst,
              weights);
  const int64_t values = s.values();
  fast.tally[kColumnReads] += lines;
  array.tally[kOperations] += values * lines * array.rows;
  array.tally[kAccesses] += values * lines * array.rows;
  return true;
}

}  // namespace memtorch
