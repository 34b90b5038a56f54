// A crossbar held open for many writes, each of which is the outer product of two vectors.
#pragma once

#include "cpu/programming/crossbar.h"

namespace memtorch {

// It works on a copy of the devices, in panels like the weights, so that the pairs which get pulses
// together lie together.
//
// Neighbouring columns may form groups that always have the same factor. Under a policy that treats
// equal requests alike, a group then needs only one remainder for each row, and a write touches
// only the pairs that get pulses.
class RankOneCrossbar {
 public:
  // Column c is in group c * groups / columns. `present` is null, or 1 at each pair and else 0.
  RankOneCrossbar(const Crossbar& crossbar, int64_t rows, int64_t columns, bool transposed,
                  int64_t groups, const float* present);

  // Starts a write of by_row[r] * by_group[g]. All must be finite.
  void begin_write(const float* by_row, const float* by_group);
  void skip_write() { ++copy_.writes; }
  // Carries out that write for one panel. Panels may be served in parallel.
  void serve(int64_t panel);
  // G+ - G- of the pair with this index in the tensors.
  float difference(int64_t index) const;
  // Copies the devices back.
  void close();

  Panels weights;

 private:
  int64_t group_of(int64_t column) const { return column * groups_ / weights.columns; }
  int64_t slot(int64_t row, int64_t column) const {
    return (column / kPanel * weights.rows + row) * kPanel + column % kPanel;
  }
  int64_t index(int64_t row, int64_t column) const {
    return row * weights.per_row + column * weights.per_column;
  }
  template <class Visit>
  void for_each(Visit visit);
  bool gather_remainders();
  void count_cycles();
  int32_t pulses_for(float steps) const;
  void serve_group(int64_t panel, int64_t group);
  void serve_pairs(int64_t panel, int64_t row);
  void send(int64_t panel, int64_t row, int64_t begin, int64_t end, const float* steps,
            auto pending);
  void serve_pair(int64_t row, int64_t column, float pending);

  const Crossbar home_;
  const int64_t groups_, slots_;
  Buffer g_pos_, g_neg_, remainder_, present_;
  std::vector<int32_t> pulses_;
  Crossbar copy_;
  const bool masked_;
  bool shared_ = false;
  Write write_;
  const bool transposed_;
  RowCycles cycles_;
  Rows most_steps_;  // in this write, by column, if those are the crossbar's rows
  const float* by_row_ = nullptr;
  Rows by_column_, remainders_, requests_;
  std::vector<std::vector<Entry>> crossings_;  // of each group, by row
};

}  // namespace memtorch
