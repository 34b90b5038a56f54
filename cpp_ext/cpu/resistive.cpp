#include "cpu/resistive.h"

#include "cpu/circuit.h"

namespace memtorch {
namespace {

// A minibatch takes the same two parallel stages as in eqprop.cpp. Rows [0, count_) of the volts
// hold the nudged rest, and the next count_ rows the one to compare it with.
class CircuitTrainer {
 public:
  explicit CircuitTrainer(const ResistiveProblem& problem)
      : p_(problem),
        layers_(std::ssize(p_.sizes)),
        batch_(p_.batch_size),
        circuit_(p_.sizes),
        drive_(batch_, p_.sizes[0]),
        input_heat_(p_.metered * batch_, p_.sizes[0]),
        factors_(layers_),
        sweepers_(batch_),
        schemes_(p_.schemes) {
    crossbars_.reserve(layers_);
    for (int64_t l = 0; l < layers_; ++l) {
      crossbars_.emplace_back(p_.crossbars[l], ReadSettings{}, l == 0);
      if (l > 0) circuit_.weights.push_back(crossbars_[l].weights.view());
      volts_.emplace_back(2 * batch_, p_.sizes[l]);
      left_.emplace_back(2 * batch_ + 2, p_.sizes[l]);
      right_.emplace_back(2 * batch_ + 2, l ? p_.sizes[l - 1] : p_.inputs);
    }
    crossbars_[0].keep_totals();
  }

  int64_t run() {
    gather_input(0);
    parallel_for(crossbars_[0].weights.count, [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) project(panel);
    });
    int64_t failed = -1;
    for (first_ = 0; first_ < p_.samples && failed < 0; first_ += batch_) {
      count_ = std::min(batch_, p_.samples - first_);
      relax_minibatch();
      update_and_project();
      for (int64_t l = layers_ - 1; l >= 0; --l) {
        if (crossbars_[l].failed() || l == refused_) failed = l;
      }
    }
    for (OpenCrossbar& crossbar : crossbars_) crossbar.close();
    return failed;
  }

 private:
  int64_t terms(int64_t l) const { return (l ? 2 : 1) * (count_ + 1); }

  void gather_input(int64_t first) {
    const float* input = p_.input + std::min(first, p_.samples) * p_.inputs;
    const int64_t count = std::clamp<int64_t>(p_.samples - first, 0, batch_);
    input_.assign(input, count, p_.inputs, p_.inputs);
    if (!p_.metered) return;
    squares_.gather(count, p_.inputs, [&](int64_t s, int64_t i) {
      return input[s * p_.inputs + i] * input[s * p_.inputs + i];
    });
  }

  void project(int64_t panel) {
    const auto product = [&](const Sparse& input, Rows& out) {
      simd().sparse_product(input.view(), crossbars_[0].weights[panel], circuit_.zeros[0],
                            out[0] + panel * kPanel, out.stride);
    };
    product(input_, drive_);
    if (p_.metered) product(squares_, input_heat_);
    std::copy_n(&crossbars_[0].totals[panel * kPanel], kPanel,
                circuit_.below[0][0] + panel * kPanel);
  }

  void relax_minibatch() {
    circuit_.add_up();
    watts_.assign(count_ * layers_, 0);
    parallel_for(count_, [&](int64_t begin, int64_t end) {
      if (!sweepers_[begin]) sweepers_[begin] = std::make_unique<Sweeper>(circuit_);
      for (int64_t s = begin; s < end; s += kTile) {
        relax_tile(*sweepers_[begin], s, std::min<int64_t>(kTile, end - s));
      }
      // Two chores that need no state, for two threads if there are two.
      if (begin == 0) gather_input(first_ + batch_);
      if (end == count_) list_input_terms();
    });
    for (size_t at = 0; at < watts_.size(); ++at) p_.meters[at % layers_] += watts_[at];
  }

  void relax_tile(Sweeper& sweeper, int64_t nudged, int count) {
    const int64_t base = count_ + nudged, sample = first_ + nudged, outputs = p_.sizes.back();
    const auto relax = [&](int64_t row, float nudge, const Dynamics& dynamics) {
      const float* target = nudge ? p_.target + sample * outputs : nullptr;
      sweeper.relax(volts_, row, count, drive_[nudged], drive_.stride, {target, nudge, p_.load},
                    dynamics);
      for (int s = 0; s < count; ++s) {
        p_.steps[(nudge != 0) * p_.samples + sample + s] += sweeper.steps[s];
        if (!p_.metered) continue;
        double* watts = &watts_[(nudged + s) * layers_];
        watts[0] += simd().weighted_sum(input_heat_[nudged + s], nullptr, p_.sizes[0]);
        for (int64_t l = 0; l < layers_; ++l) {
          watts[l] += sweeper.heat(volts_, l, row + s, drive_[nudged + s]);
        }
      }
    };
    for (Rows& layer : volts_) std::fill_n(layer[base], count * layer.stride, 0.0f);
    relax(base, 0, p_.free);
    for (int s = 0; s < count; ++s) {
      volts_.back().get(base + s, p_.output + (sample + s) * outputs);
      p_.residual[sample + s] = sweeper.residual[s];
    }
    for (Rows& layer : volts_) std::copy_n(layer[base], count * layer.stride, layer[nudged]);
    relax(nudged, p_.nudges[first_ / batch_], p_.nudged);
    if (p_.centred) relax(base, -p_.nudges[first_ / batch_], p_.nudged);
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
      const float *a = volts_[l][s], *b = volts_[l][count_ + s];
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
      const float *a = volts_[l][s], *b = volts_[l][count_ + s];
      float* __restrict mean = out[row + s];
      for (int64_t j = 0, n = p_.sizes[l]; j < n; ++j) mean[j] = factor * ((a[j] + b[j]) / 2);
    }
    std::fill_n(out[row + count_], p_.sizes[l], last);
  }

  // The terms are those of ResistiveNetwork.contrasts, in its order.
  void begin_write(int64_t l) {
    const float scale = p_.rates[l] / (count_ * p_.nudges[first_ / batch_] * (p_.centred ? 2 : 1));
    list_changes(l, scale, -scale, left_[l], 0);
    if (l > 0) {
      list_means(l - 1, 1, 1, right_[l], 0);
      list_means(l, scale, -scale, left_[l], count_ + 1);
      list_changes(l - 1, 1, 1, right_[l], count_ + 1);
    }
    if (!schemes_.empty()) return send_products(l);
    crossbars_[l].begin_write();
    if (l == 0) return;
    factors_[l].gather(p_.sizes[l], terms(l), [&](int64_t j, int64_t t) { return left_[l][t][j]; });
  }

  void send_products(int64_t l) {
    if (p_.rates[l] == 0) return;
    const auto packed = [&](const Rows& rows, std::vector<float>& out) {
      out.resize(terms(l) * rows.columns);
      for (int64_t t = 0; t < terms(l); ++t) rows.get(t, &out[t * rows.columns]);
      return out.data();
    };
    const Products products{packed(left_[l], packed_[0]), packed(right_[l], packed_[1]), terms(l),
                            1};
    if (!schemes_[l].write(products, &crossbars_[l])) refused_ = l;
  }

  void update_and_project() {
    int64_t panels = 0;
    for (int64_t l = 0; l < layers_; ++l) {
      begin_write(l);
      panels = std::max(panels, crossbars_[l].weights.count);
    }
    to_and_fro(panels, back_, [&](int64_t panel) {
      for (int64_t l = 0; l < layers_; ++l) {
        if (panel >= crossbars_[l].weights.count) continue;
        const Rows& dense = l == 0 ? left_[0] : right_[l];
        if (schemes_.empty())
          crossbars_[l].program(panel, factors_[l].view(), dense[0], dense.stride);
        if (l == 0) project(panel);
      }
    });
  }

  const ResistiveProblem& p_;
  const int64_t layers_, batch_;
  std::vector<OpenCrossbar> crossbars_;
  Circuit circuit_;
  std::vector<Rows> volts_;
  std::vector<Rows> left_, right_;  // the two factors of each layer's request, term by term
  Rows drive_, input_heat_;         // the sums of g v and of g v^2 over the inputs, for each node
  Sparse input_, squares_, input_terms_;
  std::vector<Sparse> factors_;  // the factor that goes with the rows of each layer's panels
  std::vector<std::unique_ptr<Sweeper>> sweepers_;  // by the first sample of a thread's share
  std::vector<Scheme> schemes_;
  std::vector<float> packed_[2];
  std::vector<double> watts_;      // by sample and layer
  int64_t refused_ = -1;           // a layer whose products were not finite
  int64_t first_ = 0, count_ = 0;  // of the current minibatch
  bool back_ = false;
};

}  // namespace

int64_t train_resistive(const ResistiveProblem& problem) { return CircuitTrainer(problem).run(); }

}  // namespace memtorch
