#include "cpu/force.h"

#include <optional>

#include "cpu/rank_one.h"
#include "cpu/rls.h"

namespace memtorch {
namespace {

class Readout {
 public:
  Readout(const Sequence& s, int group)
      : crossbar(s.readout, s.outputs, s.units, false, s.units, nullptr),
        s_(s),
        miss_(s_.outputs),
        zeros_(s_.outputs) {
    if (s_.target) inverse_.emplace(s_.inverse_correlation, s_.units, group);
  }

  void read(const float* rates, float* output) const {
    simd().feed_up(1, crossbar.weights.view(), zeros_.data(), &rates, &output);
  }

  // Starts the write for one step's error, also on the recurrent crossbar if there is one.
  bool begin_write(int64_t step, const float* rates, RankOneCrossbar* recurrent) {
    direction = inverse_->update(rates);
    float total = 0;
    for (int64_t k = 0; k < s_.outputs; ++k) {
      miss_[k] = s_.target[step * s_.outputs + k] - s_.output[step * s_.outputs + k];
      total += std::abs(miss_[k]);
    }
    if (!std::isfinite(total * dot(direction, direction, s_.units))) {
      writes = -1;
      return false;
    }
    if (recurrent) recurrent->begin_write(direction, miss_.data());
    crossbar.begin_write(miss_.data(), direction);
    ++writes;
    return true;
  }

  void serve() {
    for (int64_t panel = 0; panel < crossbar.weights.count; ++panel) crossbar.serve(panel);
  }

  void close() {
    if (writes != 0) crossbar.close();
    if (writes > 0) inverse_->close();
  }

  RankOneCrossbar crossbar;
  int64_t writes = 0;
  const float* direction = nullptr;  // P times the rates, in the last write

 private:
  const Sequence& s_;
  std::optional<InverseCorrelation> inverse_;
  std::vector<float> miss_, zeros_;
};

}  // namespace

int64_t regress(const Sequence& s, const float* features) {
  constexpr int kGroup = 4;  // samples for each pass over P, since they are known in advance
  Readout readout(s, kGroup);
  Rows rows(kGroup, s.units);
  for (int64_t step = 0; step < s.steps; ++step) {
    for (int64_t k = 0; step % kGroup == 0 && k < kGroup && step + k < s.steps; ++k) {
      rows.set(k, features + (step + k) * s.units);
    }
    readout.read(rows[step % kGroup], s.output + step * s.outputs);
    if (!readout.begin_write(step, rows[step % kGroup], nullptr)) break;
    readout.serve();
  }
  readout.close();
  return readout.writes;
}

int64_t run_reservoir(const Sequence& s, const Reservoir& r) {
  const float gain = r.flow.gain, rate = r.flow.step_size, guide = r.flow.guide;
  const int64_t fed_back = r.flow.feedback ? s.outputs : 0, sources = r.inputs + fed_back;
  Readout readout(s, 1);
  // With a row for each sending neuron, the synapses that get a pulse together are neighbours.
  RankOneCrossbar recurrent(r.recurrent, s.units, s.units, true, r.wanted ? s.units : s.outputs,
                            r.present);
  const bool shares_request = !r.flow.readout_only && !r.wanted;
  const RankOneCrossbar& watched = r.flow.readout_only ? readout.crossbar : recurrent;
  Sparse senders;
  Rows rows(4, s.units);
  float *state = rows[0], *rates = rows[1], *field = rows[2], *zeros = rows[3];
  std::vector<float> signals(sources);
  rows.set(0, r.state);
  simd().apply_tanh(state, s.units, rates);

  for (int64_t step = 0; step < s.steps; ++step) {
    float* output = s.output + step * s.outputs;
    readout.read(rates, output);
    const bool learns = s.target && (r.clock + step) % static_cast<int64_t>(r.flow.every) == 0;
    if (learns && !readout.begin_write(step, rates, shares_request ? &recurrent : nullptr)) break;
    std::copy_n(r.input + step * r.inputs, r.inputs, signals.data());
    if (fed_back && learns) readout.serve();
    if (fed_back) readout.read(rates, signals.data() + r.inputs);
    senders.assign(rates, 1, s.units, 0);
    const uint64_t key = fork(r.noise_key, r.clock + step);

    parallel_for(recurrent.weights.count, [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) {
        const int64_t first = panel * kPanel, last = std::min(first + kPanel, s.units);
        if (learns && !fed_back) readout.crossbar.serve(panel);
        if (learns && shares_request) recurrent.serve(panel);
        simd().sparse_product(senders.view(), recurrent.weights[panel], zeros, field + first, 0);
        for (int64_t i = first; i < last; ++i) {
          float current = gain * field[i];
          if (r.wanted) {
            field[i] = r.wanted[step * s.units + i] - field[i];  // from here on, the error
            current += gain * guide * field[i];
          }
          for (int64_t m = 0; m < sources; ++m) current += r.into[i * sources + m] * signals[m];
          state[i] += rate * (current - state[i]);
          if (r.flow.noise) state[i] += static_cast<float>(r.flow.noise * normal(key, i));
        }
      }
    });
    if (learns && r.wanted) {
      recurrent.begin_write(readout.direction, field);
      parallel_for(recurrent.weights.count, [&](int64_t begin, int64_t end) {
        for (int64_t panel = begin; panel < end; ++panel) recurrent.serve(panel);
      });
    }
    if (r.states) rows.get(0, r.states + step * s.units);
    simd().apply_tanh(state, s.units, rates);
    for (int64_t p = 0; p < r.probes; ++p) {
      r.trace[step * r.probes + p] = watched.difference(r.watched[p]);
    }
  }
  rows.get(0, r.state);
  if (readout.writes != 0 && !r.flow.readout_only) recurrent.close();
  readout.close();
  return readout.writes;
}

}  // namespace memtorch
