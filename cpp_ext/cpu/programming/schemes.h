// The update schemes that take outer products. crossbar/programming defines them.
#pragma once

#include "cpu/programming/trains.h"

namespace memtorch {

// Pulse trains, and the stages that a scheme adds to them.
struct SchemeSettings {
  MEMTORCH_FIELDS(SchemeSettings, slots, sides, step, refresh_every, refresh_level, fast_rate,
                  transfer_rate, lines, auto_scale, filters, period, fast_burst, burst, most_steps,
                  most_terms);

  bool refreshes() const { return refresh_every >= 1; }
  bool transfers() const { return lines >= 1; }
  bool chops() const { return period >= 1; }
  int values() const { return chops() ? 3 : filters != 0; }  // held digitally for each synapse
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
