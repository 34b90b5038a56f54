// Outer products sent as coinciding pulse trains. pulse_trains.py defines them.
#pragma once

#include "cpu/programming/crossbar.h"

namespace memtorch {

// The sum over the terms of left[t] (x) right[t]. Term t belongs to the rows of group t % groups.
struct Products {
  const float *left, *right;  // [terms][rows / groups], [terms][columns]
  int64_t terms, groups;
};

// Which devices of a pair a coincidence moves, in the order of SIDES in pulse_trains.py.
enum class Sides { kOne, kBoth, kPositive, kRising };

// The largest magnitude of any term's elements, or infinity if one is not finite. It is more for
// a write of very many terms, as `Pace.size_of` in pace.py defines.
double size_of(const Crossbar& crossbar, const Products& products, double most_terms);

// Sends finite products, of which `step` is worth one coincidence, and that `burst` pulses.
// `weights`, unless it is null, holds the crossbar's weights and is kept up to date.
void send_trains(const Crossbar& crossbar, const Write& write, const Products& products,
                 double step, int slots, Sides sides, int burst, Held* weights);

// Reads one pair into panels of the crossbar's weights, or of their transpose.
inline void show(const Crossbar& c, int64_t row, int64_t column, int64_t index, Held* weights) {
  if (!weights) return;
  if (weights->weights.transposed) std::swap(row, column);
  weights->read(c, index,
                (column / kPanel * weights->weights.rows + row) * kPanel + column % kPanel);
}

}  // namespace memtorch
