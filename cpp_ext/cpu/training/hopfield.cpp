// The physics of a layered Hopfield network, for the training loop.
#include "cpu/relaxation/hopfield.h"

#include <optional>

#include "cpu/relaxation/analog.h"
#include "cpu/training/loop.h"

namespace memtorch {
namespace {

// The key of the noise in a crossbar's read of this number. Each direction and tile has a stream.
uint64_t read_key(uint64_t seed, uint64_t number, uint64_t stream) {
  return fork(fork(fork(fork(seed, uint64_t{1} << 62), number), stream), 0);
}

class Trainer final : public Loop<HopfieldTraining> {
 public:
  explicit Trainer(const HopfieldTraining& problem) : Loop(problem, problem.readings) {
    biases_.reserve(layers_);
    for (int64_t l = 0; l < layers_; ++l) {
      biases_.emplace_back(1, p_.sizes[l]).set(0, p_.biases[l]);
      if (analog_) read_.emplace_back(crossbars_[l], p_.readings[l], biases_[l][0]);
      if (l == 0 || analog_) continue;
      const Panels& weights = crossbars_[l].weights;
      connections_.push_back({weights.view(), biases_[l][0]});
      if (!is_wide(weights.view())) continue;
      Panels& mirror = mirrors_[l].emplace(weights.rows, weights.columns, true);
      for (int64_t panel = 0; panel < weights.count; ++panel) mirror.mirror(weights, panel);
      connections_.back().transposed = mirror.view();
    }
  }

  void store_biases() const {
    for (int64_t l = 0; l < layers_; ++l) biases_[l].get(0, p_.biases[l]);
  }

 private:
  void gather_input(const float* input, int64_t count) override {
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
  void project(int64_t panel) override {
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

  // Keys the noise of each phase, and meters the input, which each reads once.
  void begin_reads() {
    for (AnalogLayer& layer : read_) layer.finish_weighing();
    keys_.clear();
    for (int phase = 0; phase < nudges_.phases(); ++phase) {
      ++reads_;
      for (int64_t l = 0; l < layers_; ++l) {
        for (const int up : {0, 1}) {
          keys_.push_back(read_key(p_.crossbars[l].seed, p_.reads[l] + reads_, up));
        }
      }
    }
    for (int64_t s = 0; s < count_ && p_.readings[0].heat; ++s) {
      const double load =
          simd().weighted_sum(converted_[batch_ + s], read_[0].row_loads[0], p_.inputs);
      if (load > 0)
        heat_[s * layers_] =
            nudges_.phases() * p_.readings[0].heat * load / scales_[s] / scales_[s];
    }
  }

  void relax_minibatch() override {
    std::swap(input_, next_input_);
    const int64_t tiles = divide_up(count_, kTile);
    if (analog_) begin_reads();
    parallel_for(tiles, [&](int64_t begin, int64_t end) {
      const int64_t last = std::min(end * kTile, count_);
      analog_ ? relax_analog(begin, last) : relax_exactly(begin, last);
      // Two chores that need no state, for two threads if there are two.
      if (begin == 0) gather_next_input();
      if (end == tiles && schemes_.empty()) factors_[0].transpose(input_.view(), p_.inputs);
    });
  }

  // These two relax the samples from a tile up to `last`.
  void relax_exactly(int64_t tile, int64_t last) {
    if (!relaxers_[tile]) relaxers_[tile] = std::make_unique<Relaxer>(p_.sizes[0], connections_);
    Relaxer& relaxer = *relaxers_[tile];
    for (int64_t first = tile * kTile; first < last; first += relaxer.cohort) {
      const int count = std::min<int64_t>(relaxer.cohort, last - first);
      relaxer.forget();
      run_phases(relaxer, first, count, [&](int64_t row, float nudge, const Dynamics& dynamics) {
        const Phase phase = !nudge          ? Phase::kPlain
                            : !nudges_.base ? Phase::kNudged
                            : row == first  ? Phase::kFirstTwin
                                            : Phase::kSecondTwin;
        relaxer.relax(states_, row, count, drive_[first], drive_.stride,
                      nudge ? target_of(first) : nullptr, nudge, dynamics, phase);
      });
      find_contrast(first, count);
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
                                         &heat_[first * layers_]};
      int phase = 0;
      run_phases(relaxer, first, cohort.count, [&](int64_t row, float nudge, const Dynamics& how) {
        relaxer.relax(states_, row, cohort, &keys_[2 * layers_ * phase++], nudge, how);
      });
      find_contrast(first, cohort.count);
    }
  }

  // The first layer's factor, while the samples are in the cache.
  void find_contrast(int64_t first, int count) {
    const float factor = scale(0);
    for (int64_t s = first; s < first + count; ++s) {
      const float *a = states_[0][s], *b = states_[0][count_ + s];
      float* contrast = contrast_[s];
      for (int64_t j = 0; j < p_.sizes[0]; ++j) contrast[j] = factor * (a[j] - b[j]);
    }
  }

  const Rows& factorise(int64_t l) override {
    if (l == 0) return contrast_;
    const float factor = scale(l);
    const Rows& upper = states_[l];
    factors_[l].gather(p_.sizes[l], 2 * count_, [&, count = count_](int64_t unit, int64_t row) {
      return (row < count ? factor : -factor) * upper[row][unit];
    });
    return states_[l - 1];
  }

  // The two phases' products are nearly equal, so their difference goes as difference (x) mean for
  // each sample, and then as mean (x) difference. The input is the same in both phases.
  Products products(int64_t l) override {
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
    return {left_.data(), right, terms, 1};
  }

  void after_write(int64_t l, int64_t panel) override {
    if (mirrors_[l]) mirrors_[l]->mirror(crossbars_[l].weights, panel);
    if (analog_) read_[l].weigh(panel);
    float* bias = biases_[l][0];
    if (l == 0) {
      for (int64_t s = 0, first = panel * kPanel; s < count_; ++s) {
        simd().add(bias + first, contrast_[s] + first, kPanel, bias + first);
      }
    } else if (panel == 0) {
      const float factor = scale(l);
      for (int64_t s = 0; s < count_; ++s) {
        const float *a = states_[l][s], *b = states_[l][count_ + s];
        for (int64_t k = 0; k < p_.sizes[l]; ++k) bias[k] += factor * (a[k] - b[k]);
      }
    }
  }

  const bool analog_ = !p_.readings.empty();
  const size_t tiles_ = divide_up(batch_, kTile);
  std::vector<Rows> biases_;
  std::vector<Connection> connections_;
  std::vector<std::unique_ptr<Relaxer>> relaxers_{tiles_};  // by the first tile of a thread's share
  std::vector<std::unique_ptr<AnalogRelaxer>> analog_relaxers_{tiles_};
  Rows contrast_{batch_, p_.sizes[0]};
  Sparse input_, next_input_;
  std::vector<std::optional<Panels>> mirrors_{size_t(layers_)};  // of wide connections
  std::vector<float> left_, right_;                              // the products for a scheme

  // Of analog reads: the next inputs after their converters, and what they give.
  std::vector<AnalogLayer> read_;
  Rows converted_{2 * analog_ * batch_, p_.inputs};
  Rows variance_{analog_ * batch_, p_.sizes[0]}, zeros_{1, p_.sizes[0]};
  Sparse driven_, squares_;
  std::vector<float> scales_;
  std::vector<uint64_t> keys_;  // [phase][layer][direction]
  int64_t reads_ = 0;           // of each crossbar in this call
};

}  // namespace

int64_t train(const HopfieldTraining& problem) {
  Trainer trainer(problem);
  const int64_t failed = trainer.run();
  if (failed < 0) trainer.store_biases();
  return failed;
}

}  // namespace memtorch
