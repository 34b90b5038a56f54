#include "cpu/programming/crossbar.h"

#include <atomic>
#include <cfloat>
#include <cstring>

namespace memtorch {

void program_pairs(const Crossbar& c, const Write& write, const uint32_t* indices, Entry* crossings,
                   int64_t count, RowCycles& cycles) {
  // The pairs are gathered side by side, a batch at a time, for the vector form of the model.
  constexpr int64_t kBatch = 64;
  const bool blind = c.settings.policy != kVerify;
  const auto serve_pair = [&](uint32_t index, float pending) {
    const int32_t before = c.pulses_of(index);
    const float remainder = program_pair(c, write, index, index, pending);
    cycles.note_pair(index, c.pulses_of(index) - before);
    return remainder;
  };
  for (int64_t i = 0; i < std::min(kBatch, count); ++i) prefetch(c, indices[i]);
  for (int64_t first = 0; first < count; first += kBatch) {
    const int64_t size = std::min(kBatch, count - first);
    float g_pos[kBatch] = {}, g_neg[kBatch] = {}, steps[kBatch] = {}, weights[kBatch],
          pending[kBatch];
    int32_t pulses[2][kBatch] = {};
    uint32_t index[kBatch] = {}, left[kBatch];
    for (int64_t i = 0; i < size; ++i) {
      if (first + kBatch + i < count) prefetch(c, indices[first + kBatch + i]);
      float& value = crossings[first + i].value;
      index[i] = indices[first + i], pending[i] = value;
      g_pos[i] = c.g_pos[index[i]], g_neg[i] = c.g_neg[index[i]];
      if (!std::isfinite(value)) {
        value = 0;
      } else if (write.linear && blind) {
        const Plan planned = plan(write, index[i], value);
        steps[i] = planned.steps, value = planned.remainder;
      } else {
        value = serve_pair(index[i], value);
      }
    }
    if (!write.linear || !blind) continue;
    const PairRun run{g_pos, g_neg, weights, {pulses[0], pulses[1]}, steps, 0, size, 0, 0, index};
    const int64_t unusual = simd().pulse_linearly(write, run, left);
    for (int64_t i = 0; i < size; ++i) {
      c.g_pos[index[i]] = g_pos[i], c.g_neg[index[i]] = g_neg[i];
      c.pulses[index[i]] += pulses[0][i], c.pulses[c.pairs + index[i]] += pulses[1][i];
      cycles.note_pair(index[i], pulses[0][i] + pulses[1][i]);
    }
    for (int64_t i = 0; i < unusual; ++i) serve_pair(index[left[i]], pending[left[i]]);
  }
}

constexpr int64_t kChunk = 2048;  // pairs that stay in the nearest cache while they are served

// Calls visit(first pair, number of pairs) for every chunk, in parallel.
static void for_each_chunk(int64_t pairs, auto visit) {
  const auto share = [&](int64_t begin, int64_t end) {
    for (int64_t first = begin * kChunk; first < end * kChunk; first += kChunk) {
      visit(first, std::min(kChunk, pairs - first));
    }
  };
  const int64_t chunks = divide_up(pairs, kChunk);
  chunks > 2 ? parallel_for(chunks, share) : share(0, chunks);
}

static void program_chunk(const Crossbar& c, const Write& write, int64_t first, int64_t size,
                          const float* request, RowCycles& cycles) {
  if (c.ideal()) {
    for (int64_t i = 0; i < size; ++i) {
      if (std::isfinite(request[i])) c.hold_exactly(first + i, c.read(first + i) + request[i]);
    }
    return;
  }
  Entry crossings[kChunk];
  uint32_t indices[kChunk];
  const int64_t count = simd().screen(request, write.remembers ? c.remainder + first : nullptr,
                                      size, gate_of(write), first, crossings);
  if (count <= 0) return;
  for (int64_t i = 0; i < count; ++i) indices[i] = first + crossings[i].position;
  program_pairs(c, write, indices, crossings, count, cycles);
  for (int64_t i = 0; i < count; ++i) c.remainder[indices[i]] = crossings[i].value;
}

void program(const Crossbar& c, const float* request) {
  const Write write = begin_write(c.settings, c.seed, c.writes);
  RowCycles cycles(c);
  for_each_chunk(c.pairs, [&](int64_t first, int64_t size) {
    program_chunk(c, write, first, size, request + first, cycles);
  });
  cycles.finish();
}

int64_t follow(const Crossbar& c, float* weight, float* baseline) {
  std::atomic<bool> any = false, finite = true;
  for_each_chunk(c.pairs, [&](int64_t first, int64_t size) {
    float request[kChunk];
    const float largest = simd().subtract(weight + first, baseline + first, 1, size, request);
    if (largest != 0 && !any) any = true;
    if (!std::isfinite(largest)) finite = false;
  });
  if (!any) return 0;
  RowCycles cycles(c);
  const Write write = begin_write(c.settings, c.seed, c.writes);
  for_each_chunk(c.pairs, [&](int64_t first, int64_t size) {
    float request[kChunk];
    simd().subtract(weight + first, baseline + first, 1, size, request);
    if (finite) program_chunk(c, write, first, size, request, cycles);
    simd().subtract(c.g_pos + first, c.g_neg + first, c.settings.gain, size, weight + first);
    std::copy_n(weight + first, size, baseline + first);
  });
  cycles.finish();
  return finite ? 1 : -1;
}

bool send_pulses(const Crossbar& c, const float* const counts[2], uint64_t burst) {
  constexpr int64_t kRun = 16;  // most runs of pairs get no pulse, which is quick to see
  const float *first = counts[0] ? counts[0] : counts[1], *second = counts[1] ? counts[1] : first;
  const auto count = [&](int side, int64_t index) {
    return counts[side] ? counts[side][index] : 0;
  };
  std::vector<uint32_t> pulsed;
  for (int64_t run = 0; first && run < c.pairs; run += kRun) {
    int busy = run + kRun > c.pairs;
    if (!busy) {
      for (int64_t i = run; i < run + kRun; ++i) busy |= (first[i] != 0) | (second[i] != 0);
    }
    for (int64_t i = run; busy && i < std::min(run + kRun, c.pairs); ++i) {
      if (first[i] == 0 && second[i] == 0) continue;
      for (const float n : {first[i], second[i]}) {
        if (!(std::abs(n) < 1 << 24) || (c.settings.whole_pulses && n != int32_t(n))) return false;
      }
      if (c.settings.single && count(1, i) != 0) return false;
      pulsed.push_back(i);
    }
  }
  const Write w = begin_write(c.settings, c.seed, c.writes);
  RowCycles cycles(c);
  for_each_chunk(pulsed.size(), [&](int64_t begin, int64_t size) {
    for (int64_t n = begin; n < begin + size; ++n) {
      const uint32_t index = pulsed[n];
      const int32_t before = c.pulses_of(index);
      for (const int side : {0, 1}) {
        const float pulses = count(side, index);
        if (pulses == 0) continue;
        float& g = (side ? c.g_neg : c.g_pos)[index];
        int32_t& had = c.pulses[side * c.pairs + index];
        const uint32_t device = 2 * index + side;
        g = pulse_device(w, draw_device(c.settings, w.traits, device), device, g, had, pulses,
                         burst);
        had += std::ceil(std::abs(pulses));
      }
      cycles.note_pair(index, c.pulses_of(index) - before);
    }
  });
  cycles.finish();
  return true;
}

bool read(const float* g_pos, const float* g_neg, int64_t pairs, float gain, const float* parameter,
          float* weight) {
  std::atomic<bool> same = true;
  for_each_chunk(pairs, [&](int64_t first, int64_t size) {
    simd().subtract(g_pos + first, g_neg + first, gain, size, weight + first);
    if (std::memcmp(weight + first, parameter + first, size * sizeof(float))) same = false;
  });
  return same;
}

OpenCrossbar::OpenCrossbar(const Crossbar& crossbar, const ReadSettings& reading, bool transposed)
    : Held(crossbar, reading, transposed),
      crossbar_(crossbar),
      remainder_(crossbar.ideal() ? 0 : crossbar.rows, crossbar.ideal() ? 0 : crossbar.columns(),
                 transposed),
      write_(),
      cycles_(crossbar),
      failed_(weights.count) {
  remainder_.fill(crossbar.remainder);
}

void OpenCrossbar::begin_write() {
  cycles_.finish();
  write_ = memtorch::begin_write(crossbar_.settings, crossbar_.seed, crossbar_.writes++);
}

void OpenCrossbar::program(int64_t panel, SparseView left, const float* right, int64_t stride) {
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
  // If the request is sparse, the next input is likely to need the same rows.
  const float* next_used =
      weights.transposed && !crossbar_.settings.single ? weights[panel] : nullptr;
  const int64_t count = simd().screen_product(left, right + panel * kPanel, stride, pending, gate,
                                              pairs, next_used, crossings);

  const auto finite = [](Entry crossing) { return std::isfinite(crossing.value); };
  if (!std::all_of(crossings, crossings + count, finite)) {
    failed_[panel] = true;
    return;
  }
  if (crossbar_.ideal() && crossbar_.settings.single) {
    float sums[kPanel];
    simd().rectify(weights[panel], weights.rows, sums);
    if (!totals.empty()) std::copy_n(sums, kPanel, &totals[panel * kPanel]);
  }
  thread_local std::vector<uint32_t> indices;
  indices.resize(count);
  for (int64_t i = 0; i < count; ++i) {
    const uint32_t position = crossings[i].position;
    indices[i] =
        pairs.first + position / kPanel * pairs.per_row + position % kPanel * pairs.per_column;
  }
  program_pairs(crossbar_, write_, indices.data(), crossings, count, cycles_);
  for (int64_t i = 0; i < count; ++i) {
    if (pending) pending[crossings[i].position] = crossings[i].value;
    read(crossbar_, indices[i], panel * weights.rows * kPanel + crossings[i].position);
  }
}

bool OpenCrossbar::failed() const { return std::ranges::count(failed_, true) > 0; }

void OpenCrossbar::close() {
  cycles_.finish();
  if (failed()) return;
  remainder_.for_each([&](float kept, int64_t index) { crossbar_.remainder[index] = kept; });
  if (!crossbar_.ideal()) return;
  weights.for_each([&](float weight, int64_t index) { crossbar_.hold_exactly(index, weight); });
}

}  // namespace memtorch
