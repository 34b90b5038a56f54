#include "cpu/eqprop.h"

#include <optional>

namespace memtorch {
namespace {

// A minibatch takes two parallel stages. Tiles of samples relax without waiting for each other.
// Then each panel of the weights is programmed and, while still in the cache, meets the next input.
class Trainer {
 public:
  explicit Trainer(const EqPropProblem& problem)
      : p_(problem),
        layers_(std::ssize(p_.sizes)),
        batch_(std::min(p_.batch_size, p_.samples)),
        analog_(!p_.readings.empty()),
        drive_(batch_, p_.sizes[0]),
        variance_(analog_ * batch_, p_.sizes[0]),
        zeros_(1, p_.sizes[0]),
        converted_(2 * analog_ * batch_, p_.inputs),
        contrast_(batch_, p_.sizes[0]),
        factors_(layers_),
        mirrors_(layers_),
        schemes_(p_.schemes) {
    crossbars_.reserve(layers_);
    biases_.reserve(layers_);
    for (int64_t l = 0; l < layers_; ++l) {
      // The first matrix has a row per input, so that a zero input skips a whole row.
      crossbars_.emplace_back(p_.crossbars[l], analog_ ? p_.readings[l] : ReadSettings{}, l == 0);
      biases_.emplace_back(1, p_.sizes[l]).set(0, p_.biases[l]);
      states_.emplace_back(2 * batch_, p_.sizes[l]);
      if (analog_) {
        read_.emplace_back(crossbars_[l], p_.readings[l], p_.crossbars[l].seed, p_.reads[l],
                           biases_[l][0]);
      }
      if (l == 0 || analog_) continue;
      const Panels& weights = crossbars_[l].weights;
      connections_.push_back({weights.view(), biases_[l][0]});
      if (!is_wide(weights.view())) continue;
      Panels& mirror = mirrors_[l].emplace(weights.rows, weights.columns, true);
      for (int64_t panel = 0; panel < weights.count; ++panel) mirror.mirror(weights, panel);
      connections_.back().transposed = mirror.view();
    }
    relaxers_.resize(divide_up(batch_, kTile));
    analog_relaxers_.resize(relaxers_.size());
  }

  int64_t run() {
    gather_input(0);
    parallel_for(crossbars_[0].weights.count, [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) project(panel);
    });
    int64_t failed = -1;
    for (first_ = 0; first_ < p_.samples && failed < 0; first_ += batch_) {
      count_ = std::min(batch_, p_.samples - first_);
      nudge_ = p_.nudges[first_ / batch_];
      relax_minibatch();
      update_and_project();
      for (int64_t l = layers_ - 1; l >= 0; --l) {
        if (crossbars_[l].failed() || l == refused_) failed = l;
      }
    }
    for (int64_t l = 0; l < layers_; ++l) {
      crossbars_[l].close();
      if (failed < 0) biases_[l].get(0, p_.biases[l]);
    }
    return failed;
  }

 private:
  // What multiplies the difference between the two phases' correlations in layer l's update.
  float scale(int64_t l) const { return p_.rates[l] / (count_ * nudge_ * (p_.centred ? 2 : 1)); }

  void gather_input(int64_t first) {
    const float* input = p_.input + std::min(first, p_.samples) * p_.inputs;
    const int64_t count = std::clamp<int64_t>(p_.samples - first, 0, batch_);
    next_input_.assign(input, count, p_.inputs, p_.inputs);
    if (!analog_) return;
    scales_.resize(count);
    for (int64_t s = 0; s < count; ++s) {
      scales_[s] = simd().convert_input(input + s * p_.inputs, p_.inputs, p_.readings[0].input(),
                                        converted_[s], converted_[batch_ + s]);
    }
    driven_.assign(converted_[0], count, p_.inputs, converted_.stride);
    squares_.assign(converted_[batch_], count, p_.inputs, converted_.stride);
  }

  // An analog read adds its bias later, after the converter.
  void project(int64_t panel) {
    const auto product = [&](const Sparse& input, const Panels& matrix, const Rows& bias,
                             Rows& out) {
      simd().sparse_product(input.view(), matrix[panel], bias[0] + panel * kPanel,
                            out[0] + panel * kPanel, out.stride);
    };
    const Held& held = crossbars_[0];
    if (!analog_) return product(next_input_, held.weights, biases_[0], drive_);
    product(driven_, held.weights, zeros_, drive_);
    if (held.variance) product(squares_, *held.variance, zeros_, variance_);
  }

  // Meters the input, which each phase reads once.
  void begin_reads() {
    for (AnalogLayer& layer : read_) layer.finish_weighing();
    joules_.assign(count_ * layers_, 0);
    for (int64_t s = 0; s < count_ && p_.readings[0].heat; ++s) {
      const double load =
          simd().weighted_sum(converted_[batch_ + s], read_[0].row_loads[0], p_.inputs);
      if (load > 0)
        joules_[s * layers_] = phases() * p_.readings[0].heat * load / scales_[s] / scales_[s];
    }
  }

  void end_reads() {
    for (AnalogLayer& layer : read_) layer.reads += phases();
    for (size_t at = 0; at < joules_.size(); ++at) p_.meters[at % layers_] += joules_[at];
  }

  int phases() const { return p_.centred ? 3 : 2; }

  void relax_minibatch() {
    std::swap(input_, next_input_);
    const int64_t tiles = divide_up(count_, kTile);
    if (analog_) begin_reads();
    parallel_for(tiles, [&](int64_t begin, int64_t end) {
      const int64_t last = std::min(end * kTile, count_);
      analog_ ? relax_analog(begin, last) : relax_exactly(begin, last);
      // Two chores that need no state, for two threads if there are two.
      if (begin == 0) gather_input(first_ + batch_);
      if (end == tiles && schemes_.empty()) factors_[0].transpose(input_.view(), p_.inputs);
    });
    end_reads();
  }

  // These two relax the samples from a tile up to `last`.
  void relax_exactly(int64_t tile, int64_t last) {
    if (!relaxers_[tile]) relaxers_[tile] = std::make_unique<Relaxer>(p_.sizes[0], connections_);
    Relaxer& relaxer = *relaxers_[tile];
    for (int64_t first = tile * kTile; first < last; first += relaxer.cohort) {
      const int count = std::min<int64_t>(relaxer.cohort, last - first);
      relaxer.forget();
      relax_cohort(relaxer, first, count, [&](int64_t row, float nudge, const Dynamics& dynamics) {
        const Phase phase = !nudge         ? Phase::kPlain
                            : !p_.centred  ? Phase::kNudged
                            : row == first ? Phase::kFirstTwin
                                           : Phase::kSecondTwin;
        relaxer.relax(states_, row, count, drive_[first], drive_.stride,
                      nudge ? target_of(first) : nullptr, nudge, dynamics, phase);
      });
    }
  }

  void relax_analog(int64_t tile, int64_t last) {
    if (!analog_relaxers_[tile]) analog_relaxers_[tile] = std::make_unique<AnalogRelaxer>(read_);
    AnalogRelaxer& relaxer = *analog_relaxers_[tile];
    for (int64_t first = tile * kTile; first < last; first += kTile) {
      const AnalogRelaxer::Cohort cohort{first,
                                         int(std::min<int64_t>(kTile, last - first)),
                                         drive_[first],
                                         variance_[first],
                                         drive_.stride,
                                         target_of(first),
                                         &joules_[first * layers_]};
      int read = 0;
      relax_cohort(relaxer, first, cohort.count,
                   [&](int64_t row, float nudge, const Dynamics& dynamics) {
                     relaxer.relax(states_, row, cohort, ++read, nudge, dynamics);
                   });
    }
  }

  const float* target_of(int64_t row) const { return p_.target + (first_ + row) * p_.sizes.back(); }

  // Leaves the nudged states in rows [0, count_) and those to compare with in the next count_ rows.
  void relax_cohort(const auto& relaxer, int64_t nudged, int count, auto phase) {
    const int64_t base = count_ + nudged, sample = first_ + nudged;
    const auto relax = [&](int64_t row, float nudge, const Dynamics& dynamics) {
      phase(row, nudge, dynamics);
      for (int s = 0; s < count; ++s)
        p_.steps[(nudge != 0) * p_.samples + sample + s] += relaxer.steps[s];
    };

    for (Rows& layer : states_) std::fill_n(layer[base], count * layer.stride, 0.0f);
    relax(base, 0, p_.free);
    for (int s = 0; s < count; ++s) {
      states_.back().get(base + s, p_.output + (sample + s) * p_.sizes.back());
      p_.residual[sample + s] = relaxer.residual[s];
    }
    for (Rows& layer : states_) std::copy_n(layer[base], count * layer.stride, layer[nudged]);
    relax(nudged, nudge_, p_.nudged);
    if (p_.centred) relax(base, -nudge_, p_.nudged);

    const float factor = scale(0);
    for (int s = 0; s < count; ++s) {
      const float *a = states_[0][nudged + s], *b = states_[0][base + s];
      float* contrast = contrast_[nudged + s];
      for (int64_t j = 0; j < p_.sizes[0]; ++j) contrast[j] = factor * (a[j] - b[j]);
    }
  }

  void update_and_project() {
    int64_t panels = 0;
    for (int64_t l = 0; l < layers_; ++l) {
      schemes_.empty() ? begin_write(l) : send_products(l);
      panels = std::max(panels, crossbars_[l].weights.count);
      if (l == 0) continue;
      const float factor = scale(l);
      for (int64_t s = 0; s < count_; ++s) {
        const float *a = states_[l][s], *b = states_[l][count_ + s];
        for (int64_t k = 0; k < p_.sizes[l]; ++k) biases_[l][0][k] += factor * (a[k] - b[k]);
      }
    }
    to_and_fro(panels, back_, [&](int64_t panel) {
      for (int64_t l = 0; l < layers_; ++l) {
        if (panel < crossbars_[l].weights.count) update(l, panel);
      }
    });
  }

  void begin_write(int64_t l) {
    crossbars_[l].begin_write();
    if (l == 0) return;
    const float factor = scale(l);
    const Rows& upper = states_[l];
    factors_[l].gather(p_.sizes[l], 2 * count_, [&, count = count_](int64_t unit, int64_t row) {
      return (row < count ? factor : -factor) * upper[row][unit];
    });
  }

  // The two phases' products are nearly equal, so their difference goes as difference (x) mean for
  // each sample, and then as mean (x) difference. The input is the same in both phases.
  void send_products(int64_t l) {
    if (p_.rates[l] == 0) return;
    const int64_t rows = p_.sizes[l], columns = l ? p_.sizes[l - 1] : p_.inputs;
    const int64_t terms = l ? 2 * count_ : count_;
    const auto split = [&](const Rows& states, float factor, float* difference, float* mean) {
      for (int64_t s = 0, n = states.columns; s < count_; ++s) {
        const float *a = states[s], *b = states[count_ + s];
        for (int64_t j = 0; j < n; ++j) difference[s * n + j] = factor * (a[j] - b[j]);
        for (int64_t j = 0; mean && j < n; ++j) mean[s * n + j] = factor * ((a[j] + b[j]) / 2);
      }
    };
    left_.resize(terms * rows);
    split(states_[l], scale(l), left_.data(), l ? left_.data() + count_ * rows : nullptr);
    const float* right = p_.input + first_ * columns;
    if (l > 0) {
      right_.resize(terms * columns);
      split(states_[l - 1], 1, right_.data() + count_ * columns, right_.data());
      right = right_.data();
    }
    if (!schemes_[l].write({left_.data(), right, terms, 1}, &crossbars_[l])) refused_ = l;
  }

  void update(int64_t l, int64_t panel) {
    const Rows& right = l == 0 ? contrast_ : states_[l - 1];
    if (schemes_.empty()) crossbars_[l].program(panel, factors_[l].view(), right[0], right.stride);
    if (mirrors_[l]) mirrors_[l]->mirror(crossbars_[l].weights, panel);
    if (analog_) read_[l].weigh(panel);
    if (l > 0) return;
    float* bias = biases_[0][0] + panel * kPanel;
    for (int64_t s = 0; s < count_; ++s) {
      const float* contrast = contrast_[s] + panel * kPanel;
      for (int64_t j = 0; j < kPanel; ++j) bias[j] += contrast[j];
    }
    project(panel);
  }

  const EqPropProblem& p_;
  const int64_t layers_, batch_;
  const bool analog_;
  std::vector<OpenCrossbar> crossbars_;
  std::vector<Rows> biases_, states_;
  std::vector<Connection> connections_;
  std::vector<std::unique_ptr<Relaxer>> relaxers_;  // by the first tile of a thread's share
  std::vector<std::unique_ptr<AnalogRelaxer>> analog_relaxers_;
  Rows drive_, variance_, zeros_, converted_, contrast_;
  Sparse input_, next_input_;
  std::vector<Sparse> factors_;                 // the left factor of each layer's request
  std::vector<std::optional<Panels>> mirrors_;  // the transposes of wide connections
  std::vector<Scheme> schemes_;
  std::vector<float> left_, right_;  // the products for a scheme
  int64_t refused_ = -1;             // a layer whose products were not finite

  // Of analog reads: the next inputs after their converters, and the energy by sample and layer.
  std::vector<AnalogLayer> read_;
  Sparse driven_, squares_;
  std::vector<float> scales_;
  std::vector<double> joules_;

  // The current minibatch.
  int64_t first_ = 0, count_ = 0;
  float nudge_ = 0;
  bool back_ = false;
};

}  // namespace

int64_t train_eqprop(const EqPropProblem& problem) { return Trainer(problem).run(); }

}  // namespace memtorch
