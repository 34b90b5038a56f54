// The update schemes that take outer products. crossbar/programming defines them.
#pragma once

#include "cpu/trains.h"

namespace memtorch {

constexpr double kTrains = 0, kPotentiateOnly = 1, kTikiTaka = 2, kTikiTakaV2 = 3, kAgad = 4;

// Field for field the SchemeSettings of ops/settings.py, which explains them.
struct SchemeSettings {
  double kind, slots, sides;
  double refresh_every, refresh_level;
  double fast_rate, transfer_rate, lines, auto_scale, period;
  double fast_burst, burst, most_steps, most_terms;
};

struct Scheme {
  SchemeSettings settings;
  Crossbar array, fast;
  float* size;    // the running size of the requests
  float* memory;  // [digital values][pairs]: the filter, and AGAD's mean and reference

  // One write. It sends nothing and returns false if the products are not finite. `weights` is as
  // in send_trains.
  bool write(const Products& products, Held* weights);
};

}  // namespace memtorch
