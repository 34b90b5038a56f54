// Counts the cycles of a write that goes row by row: each row takes as many as its busiest pair.
#pragma once

#include <atomic>
#include <vector>

#include "common/crossbar.h"

namespace memtorch {

class RowCycles {
 public:
  explicit RowCycles(const Crossbar& c)
      : tally_(c.tally),
        reads_(c.settings.policy == kVerify || c.settings.recover),
        per_pair_(1.0 / c.columns()),
        busiest_(c.rows) {}

  // Any thread may call these.
  void note_row(int64_t row, int32_t pulses) {
    std::atomic<int32_t>& most = busiest_[row];
    int32_t seen = most.load(std::memory_order_relaxed);
    while (seen < pulses && !most.compare_exchange_weak(seen, pulses, std::memory_order_relaxed)) {
    }
  }
  void note_pair(int64_t index, int32_t pulses) { note_row((index + 0.5) * per_pair_, pulses); }

  // Adds the write to the tally, and gets ready for the next one.
  void finish() {
    int64_t cycles = 0;
    for (std::atomic<int32_t>& most : busiest_) {
      cycles += most.load(std::memory_order_relaxed);
      most.store(0, std::memory_order_relaxed);
    }
    tally_[kRowCycles] += cycles;
    if (reads_) tally_[kRowReads] += cycles;
  }

 private:
  int64_t* tally_;
  bool reads_;  // whether the controller reads the row before each cycle
  double per_pair_;
  std::vector<std::atomic<int32_t>> busiest_;
};

}  // namespace memtorch
