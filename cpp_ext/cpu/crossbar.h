// Pulse programming of a whole crossbar.
#pragma once

#include <vector>

#include "common/pair.h"
#include "cpu/matrix.h"

namespace memtorch {

// The tensors of a crossbar, all contiguous.
struct Crossbar {
  float *g_pos, *g_neg, *remainder;
  int32_t* pulses;  // [2][pairs]
  int64_t pairs;
  PulseSettings settings;
  uint64_t seed, writes;
};

// One write. Requests that are not finite send nothing.
void program(const Crossbar& crossbar, const float* request);

// A crossbar held open for many writes, with its weights read into panels. Each pulse goes to the
// conductances, and the pair is then read again.
class OpenCrossbar {
 public:
  OpenCrossbar(const Crossbar& crossbar, int64_t rows, int64_t columns, bool transposed);

  // Starts the next write. Its panels may then be programmed in parallel.
  void begin_write();
  // Requests the change left * right for one panel. The rows of `right` are whole, not one panel.
  void program(int64_t panel, SparseView left, const float* right, int64_t stride);
  // Whether any request was not finite.
  bool failed() const;
  // Stores what lives only in the panels, unless a request was not finite.
  void close();

  Panels weights;

 private:
  Crossbar crossbar_;
  bool ideal_;
  Panels remainder_;
  Write write_;
  std::vector<char> failed_;  // by panel
};

}  // namespace memtorch
