#include "cpu/crossbar.h"

#include <cfloat>

namespace memtorch {

float program_pair(const Crossbar& c, const Write& write, int64_t slot, uint32_t index,
                   float pending) {
  Pair pair{index,
            {draw_device(c.settings, write.traits, 2 * index),
             draw_device(c.settings, write.traits, 2 * index + 1)},
            {c.g_pos[slot], c.g_neg[slot]},
            {0, 0}};
  const double remainder = serve(write, pair, pending);
  c.g_pos[slot] = static_cast<float>(pair.g[0]);
  c.g_neg[slot] = static_cast<float>(pair.g[1]);
  c.pulses[slot] += pair.pulses[0];
  c.pulses[c.pairs + slot] += pair.pulses[1];
  return static_cast<float>(remainder);
}

void program(const Crossbar& c, const float* request) {
  if (c.ideal()) {
    for (int64_t i = 0; i < c.pairs; ++i) {
      if (std::isfinite(request[i])) c.hold_exactly(i, c.read(i) + request[i]);
    }
    return;
  }
  constexpr int64_t kChunk = 4096;
  const Write write = begin_write(c.settings, c.seed, c.writes);
  parallel_for(divide_up(c.pairs, kChunk), [&](int64_t begin, int64_t end) {
    Entry crossings[kChunk];
    for (int64_t first = begin * kChunk; first < end * kChunk; first += kChunk) {
      const int64_t count =
          simd().screen(request + first, write.remembers ? c.remainder + first : nullptr,
                        std::min(kChunk, c.pairs - first), gate_of(write), first, crossings);
      for (int64_t i = 0; i < count; ++i) {
        const auto [position, pending] = crossings[i];
        const int64_t index = first + position;
        c.remainder[index] =
            std::isfinite(pending) ? program_pair(c, write, index, index, pending) : 0;
      }
    }
  });
}

OpenCrossbar::OpenCrossbar(const Crossbar& crossbar, int64_t rows, int64_t columns, bool transposed)
    : weights(rows, columns, transposed),
      crossbar_(crossbar),
      remainder_(crossbar.ideal() ? 0 : rows, crossbar.ideal() ? 0 : columns, transposed),
      write_(),
      failed_(weights.count) {
  weights.for_each([&](float& weight, int64_t index) { weight = crossbar.read(index); });
  remainder_.fill(crossbar.remainder);
}

void OpenCrossbar::begin_write() {
  write_ = memtorch::begin_write(crossbar_.settings, crossbar_.seed, crossbar_.writes++);
}

void OpenCrossbar::program(int64_t panel, SparseView left, const float* right, int64_t stride) {
  constexpr int64_t kLookAhead = 4;
  thread_local std::vector<Entry> scratch;
  if (std::ssize(scratch) < weights.rows * kPanel) scratch.resize(weights.rows * kPanel);
  Entry* crossings = scratch.data();

  // On ideal devices the requests go straight into the weights, and only NaN and infinity cross.
  float* pending = crossbar_.ideal()  ? weights[panel]
                   : write_.remembers ? remainder_[panel]
                                      : nullptr;
  const Gate gate = crossbar_.ideal() ? Gate{FLT_MAX, false, 0} : gate_of(write_);
  const PairIndexing pairs{uint32_t(panel * kPanel * weights.per_column), uint32_t(weights.per_row),
                           uint32_t(weights.per_column)};
  const int64_t count =
      simd().screen_product(left, right + panel * kPanel, stride, pending, gate, pairs, crossings);

  const auto finite = [](Entry crossing) { return std::isfinite(crossing.value); };
  if (!std::all_of(crossings, crossings + count, finite)) {
    failed_[panel] = true;
    return;
  }
  const auto index_of = [&](int64_t i) {
    const uint32_t position = crossings[i].position;
    return pairs.first + position / kPanel * pairs.per_row + position % kPanel * pairs.per_column;
  };
  for (int64_t i = -kLookAhead; i < count; ++i) {
    if (i + kLookAhead < count) crossbar_.prefetch(index_of(i + kLookAhead));
    if (i < 0) continue;
    const float remainder =
        program_pair(crossbar_, write_, index_of(i), index_of(i), crossings[i].value);
    if (pending) pending[crossings[i].position] = remainder;
    weights[panel][crossings[i].position] = crossbar_.read(index_of(i));
  }
}

bool OpenCrossbar::failed() const { return std::ranges::count(failed_, true) > 0; }

void OpenCrossbar::close() {
  if (failed()) return;
  remainder_.for_each([&](float kept, int64_t index) { crossbar_.remainder[index] = kept; });
  if (!crossbar_.ideal()) return;
  weights.for_each([&](float weight, int64_t index) { crossbar_.hold_exactly(index, weight); });
}

}  // namespace memtorch
