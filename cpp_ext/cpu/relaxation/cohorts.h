// Takes the samples of a relaxation through any physics, a cohort at a time.
#pragma once

#include "cpu/matrix.h"

namespace memtorch {

// Each thread gets its relaxer from make(), and then calls relax(relaxer, states, drive, target,
// first, count) for each of its cohorts. The rows of the first three start at sample `first`.
void relax_in_cohorts(const RelaxProblem& p, auto make, auto relax) {
  const int64_t layers = std::ssize(p.sizes);
  parallel_for(divide_up(p.samples, kTile), [&](int64_t begin, int64_t end) {
    auto relaxer = make();
    Rows drive(relaxer.cohort, p.sizes[0]);
    std::vector<Rows> states;
    for (const int64_t size : p.sizes) states.emplace_back(relaxer.cohort, size);
    const int64_t last = std::min(end * kTile, p.samples);
    for (int64_t first = begin * kTile; first < last; first += relaxer.cohort) {
      const int count = std::min<int64_t>(relaxer.cohort, last - first);
      for (int s = 0; s < count; ++s) {
        drive.set(s, p.drive + (first + s) * p.sizes[0]);
        for (int64_t l = 0; l < layers; ++l) {
          std::fill_n(states[l][s], states[l].stride, 0.0f);  // NaN spreads into the padding
          states[l].set(s, p.states[l] + (first + s) * p.sizes[l]);
        }
      }
      const float* target = p.target ? p.target + first * p.sizes.back() : nullptr;
      relax(relaxer, states, drive, target, first, count);
      for (int s = 0; s < count; ++s) {
        for (int64_t l = 0; l < layers; ++l) {
          states[l].get(s, p.states[l] + (first + s) * p.sizes[l]);
        }
      }
      std::copy_n(relaxer.steps, count, p.steps + first);
      std::copy_n(relaxer.residual, count, p.residual + first);
    }
  });
}

}  // namespace memtorch
