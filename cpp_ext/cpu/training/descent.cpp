#include "cpu/training/descent.h"

#include <cfloat>
#include <cmath>

namespace memtorch {
namespace {

class Descent {
 public:
  explicit Descent(const DescentProblem& problem)
      : p_(problem),
        n_(p_.units),
        crossbar_(p_.crossbar),
        weight_(n_ * n_),
        request_(n_ * n_),
        a_(p_.batch_size * n_),
        b_(a_.size()),
        second_(a_.size()) {}

  bool run() {
    for (first_ = 0; first_ < p_.samples; first_ += p_.batch_size) {
      count_ = std::min(p_.batch_size, p_.samples - first_);
      free_ = p_.state + first_ * n_;
      target_ = p_.target + first_ * n_;
      posts_.clear();
      pres_.clear();
      read(false);
      for (int64_t i = 0; i < count_ * n_; ++i) {
        a_[i] = p_.input[first_ * n_ + i] + (p_.bias ? p_.bias[i % n_] : 0);
      }
      relax(p_.form, free_, target_, 0, p_.steps + first_, p_.residual + first_);
      p_.form == Form::kRate ? backpropagate() : nudge();
      if (!write()) return false;
    }
    return true;
  }

 private:
  void read(bool transposed) {
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j < n_; ++j) {
        weight_[i * n_ + j] = crossbar_.read(transposed ? j * n_ + i : i * n_ + j);
      }
    }
  }

  void relax(Form form, float* state, const float* b, float nudge, int64_t* steps,
             float* residual) {
    relax_recurrent({count_, n_, weight_.data(), state}, form, a_.data(), b, nudge, p_.settling,
                    steps, residual);
  }

  bool settled(int64_t s) const {
    const float limit = p_.settling.tolerance < 0 ? FLT_MAX : p_.settling.tolerance;
    return p_.residual[first_ + s] <= limit && p_.second_residual[first_ + s] <= limit;
  }

  // Adds post(i) pre(j), over the indices of sample s, to the change of weight (i, j).
  template <class Post, class Pre>
  void correlate(int64_t s, float factor, Post post, Pre pre) {
    for (int64_t i = s * n_; i < (s + 1) * n_; ++i) {
      posts_.push_back(factor * p_.rate / count_ * post(i));
      pres_.push_back(pre(i));
    }
  }

  void backpropagate() {
    std::vector<float> sizes(count_, FLT_MIN);
    for (int64_t i = 0; i < count_ * n_; ++i) {
      sizes[i / n_] = std::max(sizes[i / n_], std::abs(target_[i] - free_[i]));
    }
    for (int64_t i = 0; i < count_ * n_; ++i) {
      a_[i] = (target_[i] - free_[i]) / sizes[i / n_];
      b_[i] = 1 - free_[i] * free_[i];
      second_[i] = 0;
    }
    if (!p_.symmetric) read(true);
    relax(Form::kSide, second_.data(), b_.data(), 0, p_.steps + p_.samples + first_,
          p_.second_residual + first_);
    for (int64_t s = 0; s < count_; ++s) {
      if (!settled(s) || p_.second_residual[first_ + s] > 1) continue;
      float gain = 0;
      for (int64_t i = s * n_; i < (s + 1) * n_; ++i) gain = std::max(gain, std::abs(second_[i]));
      correlate(
          s, sizes[s] / std::max(gain / p_.max_gain, 1.0f), [&](int64_t i) { return second_[i]; },
          [&](int64_t i) { return free_[i]; });
    }
  }

  void nudge() {
    std::copy_n(free_, count_ * n_, second_.data());
    relax(p_.form, second_.data(), target_, p_.nudge, p_.steps + p_.samples + first_,
          p_.second_residual + first_);
    for (int64_t s = 0; s < count_; ++s) {
      const auto contrast = [&](auto signal) {
        const auto nudged = [&](int64_t i) { return signal(second_[i]); };
        const auto free = [&](int64_t i) { return signal(free_[i]); };
        correlate(s, 0.5f / p_.nudge, nudged, nudged);
        correlate(s, -0.5f / p_.nudge, free, free);
      };
      if (p_.form == Form::kGradient) {
        contrast([](float v) { return std::tanh(v); });
      } else if (p_.form == Form::kKuramoto) {
        contrast([](float phase) { return std::cos(phase); });
        contrast([](float phase) { return std::sin(phase); });
      } else if (settled(s)) {
        correlate(
            s, 1 / p_.nudge, [&](int64_t i) { return std::tanh(second_[i]) - std::tanh(free_[i]); },
            [&](int64_t i) { return std::clamp(free_[i], -1.0f, 1.0f); });
      }
    }
  }

  bool write() {
    const int64_t terms = std::ssize(posts_) / n_;
    parallel_for(divide_up(n_, kPanel), [&](int64_t begin, int64_t end) {
      for (int64_t i = begin * kPanel; i < std::min(end * kPanel, n_); ++i) {
        float* row = request_.data() + i * n_;
        std::fill_n(row, n_, 0.0f);
        for (int64_t t = 0; t < terms; ++t) {
          const float post = posts_[t * n_ + i], *pre = pres_.data() + t * n_;
          for (int64_t j = 0; j < n_; ++j) row[j] += post * pre[j];
        }
      }
    });
    for_mirrored([&](int64_t pair, int64_t image) {
      request_[pair] = (request_[pair] + request_[image]) / 2;
    });
    if (!std::ranges::all_of(request_, [](float x) { return std::isfinite(x); })) return false;
    for (int64_t pair = 0; pair < n_ * n_; ++pair) request_[pair] *= p_.present[pair];
    program(crossbar_, request_.data());
    ++crossbar_.writes;
    for_mirrored([&](int64_t pair, int64_t image) {
      crossbar_.g_pos[image] = crossbar_.g_pos[pair];
      crossbar_.g_neg[image] = crossbar_.g_neg[pair];
    });
    for (int64_t i = 0; p_.bias && i < terms * n_; ++i) p_.bias[i % n_] += posts_[i];
    return true;
  }

  // Visits each pair that serves two weights, with the place of its second one.
  template <class Visit>
  void for_mirrored(Visit visit) const {
    for (int64_t i = 0; p_.symmetric && i < n_; ++i) {
      for (int64_t j = 0; j < i; ++j) visit(i * n_ + j, j * n_ + i);
    }
  }

  const DescentProblem& p_;
  const int64_t n_;
  Crossbar crossbar_;
  std::vector<float> weight_, request_, a_, b_, second_, posts_, pres_;

  // The current minibatch.
  int64_t first_ = 0, count_ = 0;
  float* free_ = nullptr;
  const float* target_ = nullptr;
};

}  // namespace

bool descend(const DescentProblem& problem) { return Descent(problem).run(); }

}  // namespace memtorch
