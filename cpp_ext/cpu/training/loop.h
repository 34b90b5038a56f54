// Minibatch after minibatch of equilibrium propagation: relaxation, SGD and pulses in one call.
#pragma once

#include "cpu/programming/schemes.h"
#include "cpu/training/phases.h"

namespace memtorch {

struct Training : Phases {
  int64_t batch_size, inputs;
  std::vector<int64_t> sizes;  // of the layers after the input, which the next three follow
  std::vector<Crossbar> crossbars;
  std::vector<double> rates;    // a layer whose rate is 0 gets no write
  std::vector<Scheme> schemes;  // one for each crossbar, or none if controllers program them
  const float *input, *target;
  const float* nudges;  // [minibatch][2]
  double* meters;       // receives what each crossbar's reads have dissipated
};

struct HopfieldTraining : Training {
  std::vector<float*> biases;
  std::vector<ReadSettings> readings;  // one for each crossbar, or none if all reads are exact
  std::vector<int64_t> reads;          // that each has had
};

// Inputs, targets and outputs are the volts of nodes.
struct ResistiveTraining : Training {
  float load;    // the amperes injected for each volt of error at a nudge of 1, or 0 to clamp
  bool metered;  // whether to add up the watts of each crossbar
};

// These return the first layer whose request was not finite, at which training stopped, or -1.
int64_t train(const HopfieldTraining& problem);
int64_t train(const ResistiveTraining& problem);

// The loop over a stack of layers, to which a subclass adds its physics.
//
// A minibatch takes two parallel stages. Tiles of samples relax without waiting for each other.
// Then each panel of the weights is programmed and, while still in the cache, meets the next input.
template <class Problem>
class Loop {
 public:
  Loop(const Problem& problem, const std::vector<ReadSettings>& readings)
      : p_(problem), schemes_(p_.schemes) {
    crossbars_.reserve(layers_);
    for (int64_t l = 0; l < layers_; ++l) {
      // The first matrix has a row per input, so that a zero input skips a whole row.
      crossbars_.emplace_back(p_.crossbars[l], readings.empty() ? ReadSettings{} : readings[l],
                              l == 0);
      states_.emplace_back(2 * batch_, p_.sizes[l]);
    }
  }

  int64_t run() {
    gather_input(p_.input, batch_);
    parallel_for(crossbars_[0].weights.count, [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) project(panel);
    });
    int64_t failed = -1;
    for (first_ = 0; first_ < p_.samples && failed < 0; first_ += batch_) {
      count_ = std::min(batch_, p_.samples - first_);
      nudges_ = {p_.nudges[first_ / batch_ * 2], p_.nudges[first_ / batch_ * 2 + 1]};
      heat_.assign(count_ * layers_, 0);
      relax_minibatch();
      for (size_t at = 0; at < heat_.size(); ++at) p_.meters[at % layers_] += heat_[at];
      failed = write_and_project();
    }
    for (OpenCrossbar& crossbar : crossbars_) crossbar.close();
    return failed;
  }

 protected:
  // Takes in a minibatch's input, for `project` to multiply by one panel of the first crossbar.
  virtual void gather_input(const float* input, int64_t count) = 0;
  virtual void project(int64_t panel) = 0;
  // Calls `run_phases` for all samples, and `gather_next_input` once.
  virtual void relax_minibatch() = 0;
  // Layer l's request for a scheme. A controller gets it as factors_[l] times the returned rows.
  virtual Products products(int64_t l) = 0;
  virtual const Rows& factorise(int64_t l) = 0;
  virtual void after_write(int64_t /*l*/, int64_t /*panel*/) {}

  void gather_next_input() {
    const int64_t next = first_ + count_;
    gather_input(p_.input + next * p_.inputs, std::min(batch_, p_.samples - next));
  }

  // For `count` samples from `row`. relax(row of the states, nudge, dynamics) calls the relaxer.
  void run_phases(const auto& relaxer, int64_t row, int count, auto relax) {
    const int64_t base = count_ + row;
    for (Rows& layer : states_) std::fill_n(layer[base], count * layer.stride, 0.0f);
    const auto phase = [&](bool pulled, float nudge, const Dynamics& dynamics) {
      relax(pulled ? row : base, nudge, dynamics);
      return std::pair(+relaxer.steps, +relaxer.residual);
    };
    p_.run(nudges_, first_ + row, count, phase, [&] {
      for (int s = 0; s < count; ++s) {
        states_.back().get(base + s, p_.output + (first_ + row + s) * p_.sizes.back());
      }
      for (Rows& layer : states_) std::copy_n(layer[base], count * layer.stride, layer[row]);
    });
  }

  const float* target_of(int64_t row) const { return p_.target + (first_ + row) * p_.sizes.back(); }

  // What multiplies the difference between the two rests' correlations in layer l's request.
  float scale(int64_t l) const { return p_.rates[l] / (count_ * (nudges_.pulled - nudges_.base)); }

  const Problem& p_;
  const int64_t layers_ = std::ssize(p_.sizes), batch_ = p_.batch_size;
  std::vector<OpenCrossbar> crossbars_;
  std::vector<Scheme> schemes_;
  std::vector<Rows> states_;  // the pulled rests in rows [0, count_), and then the base ones
  Rows drive_{batch_, p_.sizes[0]};
  std::vector<Sparse> factors_{size_t(layers_)};  // that go with the rows of each layer's panels

  // The current minibatch.
  int64_t first_ = 0, count_ = 0;
  Nudges nudges_{};
  std::vector<double> heat_;  // by sample and layer

 private:
  // Returns the first layer whose request was not finite, or -1.
  int64_t write_and_project() {
    int64_t panels = 0, failed = -1;
    for (int64_t l = 0; l < layers_; ++l) {
      panels = std::max(panels, crossbars_[l].weights.count);
      if (p_.rates[l] == 0) continue;
      if (schemes_.empty()) {
        crossbars_[l].begin_write();
        dense_[l] = &factorise(l);
      } else if (!schemes_[l].write(products(l), &crossbars_[l]) && failed < 0) {
        failed = l;
      }
    }
    to_and_fro(panels, back_, [&](int64_t panel) {
      for (int64_t l = 0; l < layers_; ++l) {
        if (panel >= crossbars_[l].weights.count) continue;
        if (const Rows* dense = dense_[l]) {
          crossbars_[l].program(panel, factors_[l].view(), (*dense)[0], dense->stride);
        }
        if (p_.rates[l] != 0) after_write(l, panel);
        if (l == 0) project(panel);
      }
    });
    for (int64_t l = 0; l < layers_ && failed < 0; ++l) failed = crossbars_[l].failed() ? l : -1;
    return failed;
  }

  std::vector<const Rows*> dense_{size_t(layers_), nullptr};
  bool back_ = false;
};

}  // namespace memtorch
