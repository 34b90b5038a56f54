// Pulse programming of a whole crossbar.
#pragma once

#include <vector>

#include "common/crossbar.h"
#include "cpu/held.h"
#include "cpu/programming/cycles.h"

namespace memtorch {

inline void prefetch(const Crossbar& c, int64_t index) {
  __builtin_prefetch(c.g_pos + index);
  __builtin_prefetch(c.g_neg + index);
  __builtin_prefetch(c.pulses + index);
  __builtin_prefetch(c.pulses + c.pairs + index);
}

inline Gate gate_of(const Write& w) { return {w.gate, w.random_gate, w.rounding_key}; }

// program_pair for many pairs, each stored at its index. Turns each finite pending change into its
// remainder, and any other into zero.
void program_pairs(const Crossbar& crossbar, const Write& write, const uint32_t* indices,
                   Entry* crossings, int64_t count, RowCycles& cycles);

// Requests weight - baseline, and then sets both to what the devices hold. Returns the number of
// writes: 0 if they were equal, and -1 if the request was not finite, of which nothing is sent.
int64_t follow(const Crossbar& crossbar, float* weight, float* baseline);

// `Write.pulse`: sends a count of pulses to each device of the sides that are not null. Returns
// false, and sends nothing, if one cannot be sent.
bool send_pulses(const Crossbar& crossbar, const float* const counts[2], uint64_t burst);

// Fills `weight` with what the devices hold. Returns whether `parameter` has exactly those values.
bool read(const float* g_pos, const float* g_neg, int64_t pairs, float gain, const float* parameter,
          float* weight);

// A crossbar held open for many writes, with its weights read into panels. Each pulse goes to the
// conductances, and the pair is then read again.
class OpenCrossbar : public Held {
 public:
  OpenCrossbar(const Crossbar& crossbar, const ReadSettings& reading, bool transposed);

  // Starts the next write. Its panels may then be programmed in parallel.
  void begin_write();
  // Requests the change left * right for one panel. The rows of `right` are whole, not one panel.
  void program(int64_t panel, SparseView left, const float* right, int64_t stride);
  // Whether any request was not finite.
  bool failed() const;
  // Stores what lives only in the panels, unless a request was not finite.
  void close();

 private:
  Crossbar crossbar_;
  Panels remainder_;
  Write write_;
  RowCycles cycles_;
  std::vector<char> failed_;  // by panel
};

}  // namespace memtorch
