// The physics of a resistive network, for the training loop. networks/resistive.py defines it.
#include "cpu/relaxation/circuit.h"
#include "cpu/training/loop.h"

namespace memtorch {
namespace {

// The states are volts, and the drive is the sum of g v over the inputs, for each node.
class CircuitTrainer final : public Loop<ResistiveTraining> {
 public:
  explicit CircuitTrainer(const ResistiveTraining& problem) : Loop(problem, {}) {
    for (int64_t l = 0; l < layers_; ++l) {
      if (l > 0) circuit_.weights.push_back(crossbars_[l].weights.view());
      left_.emplace_back(2 * batch_ + 2, p_.sizes[l]);
      right_.emplace_back(2 * batch_ + 2, l ? p_.sizes[l - 1] : p_.inputs);
    }
    crossbars_[0].keep_totals();
  }

 private:
  int64_t terms(int64_t l) const { return (l ? 2 : 1) * (count_ + 1); }

  void gather_input(const float* input, int64_t count) override {
    input_.assign(input, count, p_.inputs, p_.inputs);
    if (!p_.metered) return;
    squares_.gather(count, p_.inputs, [&](int64_t s, int64_t i) {
      return input[s * p_.inputs + i] * input[s * p_.inputs + i];
    });
  }

  void project(int64_t panel) override {
    const auto product = [&](const Sparse& input, Rows& out) {
      simd().sparse_product(input.view(), crossbars_[0].weights[panel], circuit_.zeros[0],
                            out[0] + panel * kPanel, out.stride);
    };
    product(input_, drive_);
    if (p_.metered) product(squares_, input_heat_);
    std::copy_n(&crossbars_[0].totals[panel * kPanel], kPanel,
                circuit_.below[0][0] + panel * kPanel);
  }

  void relax_minibatch() override {
    circuit_.add_up();
    parallel_for(count_, [&](int64_t begin, int64_t end) {
      if (!sweepers_[begin]) sweepers_[begin] = std::make_unique<Sweeper>(circuit_);
      for (int64_t s = begin; s < end; s += kTile) {
        relax_tile(*sweepers_[begin], s, std::min<int64_t>(kTile, end - s));
      }
      // Two chores that need no state, for two threads if there are two.
      if (begin == 0) gather_next_input();
      if (end == count_) list_input_terms();
    });
  }

  void relax_tile(Sweeper& sweeper, int64_t first, int count) {
    run_phases(sweeper, first, count, [&](int64_t row, float nudge, const Dynamics& dynamics) {
      const Nudge pull{nudge ? target_of(first) : nullptr, nudge, p_.load};
      sweeper.relax(states_, row, count, drive_[first], drive_.stride, pull, dynamics);
      for (int s = 0; p_.metered && s < count; ++s) {
        double* watts = &heat_[(first + s) * layers_];
        watts[0] += simd().weighted_sum(input_heat_[first + s], nullptr, p_.sizes[0]);
        for (int64_t l = 0; l < layers_; ++l) {
          watts[l] += sweeper.heat(states_, l, row + s, drive_[first + s]);
        }
      }
    });
  }

  void list_input_terms() {
    for (int64_t s = 0; s < count_; ++s) right_[0].set(s, p_.input + (first_ + s) * p_.inputs);
    std::fill_n(right_[0][count_], p_.inputs, 1.0f);
    if (!schemes_.empty()) return;
    input_terms_.assign(right_[0][0], terms(0), p_.inputs, right_[0].stride);
    factors_[0].transpose(input_terms_.view(), p_.inputs);
  }

  // From `row` on, writes `factor` times each sample's change of layer l's volts, and then `total`
  // times the sum of change * mean.
  void list_changes(int64_t l, float factor, float total, Rows& out, int64_t row) const {
    float* __restrict sums = out[row + count_];
    std::fill_n(sums, p_.sizes[l], 0.0f);
    for (int64_t s = 0; s < count_; ++s) {
      const float *a = states_[l][s], *b = states_[l][count_ + s];
      float* __restrict change = out[row + s];
      for (int64_t j = 0, n = p_.sizes[l]; j < n; ++j) {
        change[j] = factor * (a[j] - b[j]);
        sums[j] += total * (a[j] - b[j]) * ((a[j] + b[j]) / 2);
      }
    }
  }

  // The same for `factor` times each sample's mean, and then a row of the value `last`.
  void list_means(int64_t l, float factor, float last, Rows& out, int64_t row) const {
    for (int64_t s = 0; s < count_; ++s) {
      const float *a = states_[l][s], *b = states_[l][count_ + s];
      float* __restrict mean = out[row + s];
      for (int64_t j = 0, n = p_.sizes[l]; j < n; ++j) mean[j] = factor * ((a[j] + b[j]) / 2);
    }
    std::fill_n(out[row + count_], p_.sizes[l], last);
  }

  // The terms are those of ResistiveNetwork.contrasts, in its order.
  void list_terms(int64_t l) {
    list_changes(l, scale(l), -scale(l), left_[l], 0);
    if (l == 0) return;
    list_means(l - 1, 1, 1, right_[l], 0);
    list_means(l, scale(l), -scale(l), left_[l], count_ + 1);
    list_changes(l - 1, 1, 1, right_[l], count_ + 1);
  }

  const Rows& factorise(int64_t l) override {
    list_terms(l);
    if (l == 0) return left_[0];
    factors_[l].gather(p_.sizes[l], terms(l), [&](int64_t j, int64_t t) { return left_[l][t][j]; });
    return right_[l];
  }

  Products products(int64_t l) override {
    list_terms(l);
    const auto packed = [&](const Rows& rows, std::vector<float>& out) {
      out.resize(terms(l) * rows.columns);
      for (int64_t t = 0; t < terms(l); ++t) rows.get(t, &out[t * rows.columns]);
      return out.data();
    };
    return {packed(left_[l], packed_[0]), packed(right_[l], packed_[1]), terms(l), 1};
  }

  Circuit circuit_{p_.sizes};
  std::vector<Rows> left_, right_;  // the two factors of each layer's request, term by term
  Rows input_heat_{p_.metered * batch_, p_.sizes[0]};  // the sum of g v^2 over the inputs
  Sparse input_, squares_, input_terms_;
  std::vector<std::unique_ptr<Sweeper>> sweepers_{size_t(batch_)};  // by a thread's first sample
  std::vector<float> packed_[2];
};

}  // namespace

int64_t train(const ResistiveTraining& problem) { return CircuitTrainer(problem).run(); }

}  // namespace memtorch
