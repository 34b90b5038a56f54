#include "cpu/relaxation/convolutional.h"

#include <utility>

#include "cpu/matrix.h"

namespace memtorch {
namespace {

constexpr int64_t kSlack = Filter::kRound;
constexpr int64_t kShares = 8;  // of a minibatch, each with its own sums

int64_t rounded_up(int64_t count) { return divide_up(count, Filter::kRound) * Filter::kRound; }

// A stage's weights in the two layouts of a Filter.
struct Link {
  explicit Link(const Stage& s)
      : stage(s),
        f{s.channels,
          (s.width + 2 * s.padding) * s.channels,
          s.kernel_height,
          s.kernel_width * s.channels,
          rounded_up(s.kernel_width * s.channels),
          s.pool,
          s.pooled(s.height, s.kernel_height),
          s.pooled(s.width, s.kernel_width),
          s.outputs,
          rounded_up(s.outputs),
          nullptr,
          nullptr,
          nullptr},
        by_input(f.rows * f.run * f.padded_outputs),
        bias(f.padded_outputs),
        by_output(sums()) {
    const int64_t block = simd().output_block();
    for (int64_t o = 0; o < f.outputs; ++o) {
      const float* kernel = s.weight + o * f.rows * f.run;
      float* column = by_input.data() + o / block * block * f.rows * f.run + o % block;
      for (int64_t at = 0; at < f.rows * f.run; ++at) column[at * block] = kernel[at];
      for (int64_t row = 0; row < f.rows; ++row) {
        std::copy_n(kernel + row * f.run, f.run,
                    by_output.data() + (o * f.rows + row) * f.padded_run);
      }
    }
    std::copy_n(s.bias, f.outputs, bias.data());
    f.by_input = by_input.data(), f.bias = bias.data(), f.by_output = by_output.data();
  }

  int64_t sums() const { return f.outputs * f.rows * f.padded_run; }
  int64_t padded_inputs() const { return (stage.height + 2 * stage.padding) * f.line; }

  // Calls copy(place in the bare image, place in the padded one, count) for each row.
  void for_each_row(auto copy) const {
    const int64_t row = stage.width * f.channels, margin = stage.padding * (f.line + f.channels);
    for (int64_t y = 0; y < stage.height; ++y) copy(y * row, margin + y * f.line, row);
  }

  Stage stage;
  Filter f;
  Buffer by_input, bias, by_output;
};

using Links = std::vector<Link>;

// The state of one sample. A copy carries on from the same rest.
class Sample {
 public:
  struct Layer {
    std::vector<float> state, field, image;  // the padded image below, from which the field came
    std::vector<int32_t> winners;
    bool stale;
  };

  explicit Sample(const Links& links) : links_(&links) {
    int64_t most = 0;
    for (const Link& link : links) {
      const std::vector<float> units(link.stage.units() + kSlack);
      layers.push_back({units, units, std::vector<float>(link.padded_inputs() + kSlack),
                        std::vector<int32_t>(units.size()), true});
      most = std::max({most, link.padded_inputs(), link.stage.units()});
    }
    above_.resize(most + kSlack);
  }

  void begin(const float* input) {
    input_ = input;
    for (Layer& layer : layers) std::ranges::fill(layer.state, 0.0f), layer.stale = true;
  }

  // With a target, each sweep goes from the output down.
  void relax(const float* target, float nudge, const Dynamics& dynamics) {
    const int64_t top = std::ssize(layers) - 1;
    const Moves moves = moves_of(dynamics, target ? nudge : 0);
    steps = 0;
    for (residual = INFINITY; steps < dynamics.steps && residual > dynamics.tolerance; ++steps) {
      residual = 0;
      for (int64_t n = 0; n <= top; ++n) {
        const int64_t l = target ? top - n : n, units = (*links_)[l].stage.units();
        feed(l);
        if (l < top) feed_back(l + 1);
        for (int64_t k = 0; l == top && k < units; ++k) above_[k] = target ? nudge * target[k] : 0;
        simd().move_units(layers[l].field.data(), above_.data(), units,
                          l < top ? moves.hidden : moves.output, layers[l].state.data(), residual);
        if (l < top) layers[l + 1].stale = true;
      }
    }
  }

  // Adds scale * values (x) patches to `sums`, and scale * values to the biases' sums after those.
  void correlate(int64_t l, const float* values, float scale, float* sums) {
    const Link& link = (*links_)[l];
    feed(l);
    simd().correlate(link.f, values, layers[l].winners.data(), layers[l].image.data(), scale, sums);
    float* __restrict bias = sums + link.sums();
    for (int64_t at = 0, units = link.stage.units(), n = link.f.outputs; at < units; at += n) {
      for (int64_t o = 0; o < n; ++o) bias[o] += scale * values[at + o];
    }
  }

  std::vector<Layer> layers;
  int64_t steps = 0;  // of the last relaxation
  float residual = 0;

 private:
  // Brings the field and the winners of layer l up to date with the layer below.
  void feed(int64_t l) {
    Layer& layer = layers[l];
    if (!std::exchange(layer.stale, false)) return;
    const float* below = l ? layers[l - 1].state.data() : input_;
    (*links_)[l].for_each_row([&](int64_t bare, int64_t padded, int64_t count) {
      std::copy_n(below + bare, count, &layer.image[padded]);
    });
    simd().convolve((*links_)[l].f, layer.image.data(), layer.field.data(), layer.winners.data());
  }

  // Leaves in above_ the current from layer l into the layer below.
  void feed_back(int64_t l) {
    const Link& link = (*links_)[l];
    std::fill_n(above_.data(), link.padded_inputs() + kSlack, 0.0f);
    if (std::ranges::all_of(layers[l].state, [](float unit) { return unit == 0; })) return;
    feed(l);
    simd().spread(link.f, layers[l].state.data(), layers[l].winners.data(), above_.data());
    if (link.stage.padding == 0) return;
    link.for_each_row([&](int64_t bare, int64_t padded, int64_t count) {
      std::copy_n(&above_[padded], count, &above_[bare]);
    });
  }

  const Links* links_;
  const float* input_ = nullptr;
  std::vector<float> above_;
};

}  // namespace

void relax_convolutional(const ConvProblem& p, const std::vector<float*>& states, float nudge,
                         const Dynamics& dynamics, int64_t* steps, float* residual) {
  const Links links(p.stages.begin(), p.stages.end());
  parallel_for(p.samples, [&](int64_t begin, int64_t end) {
    Sample sample(links);
    for (int64_t s = begin; s < end; ++s) {
      sample.begin(p.input + s * p.stages[0].inputs());
      for (size_t l = 0; l < links.size(); ++l) {
        const int64_t units = p.stages[l].units();
        std::copy_n(states[l] + s * units, units, sample.layers[l].state.data());
      }
      const float* target = p.target ? p.target + s * p.stages.back().units() : nullptr;
      sample.relax(target, nudge, dynamics);
      steps[s] = sample.steps, residual[s] = sample.residual;
      for (size_t l = 0; l < links.size(); ++l) {
        const int64_t units = p.stages[l].units();
        std::copy_n(sample.layers[l].state.data(), units, states[l] + s * units);
      }
    }
  });
}

void contrast_convolutional(const ConvProblem& p, const Phases& phases, Nudges nudges,
                            float* falls) {
  const Links links(p.stages.begin(), p.stages.end());
  const int64_t outputs = p.stages.back().units(), shares = std::min(kShares, p.samples);
  std::vector<int64_t> starts{0};
  for (const Link& link : links)
    starts.push_back(starts.back() + link.sums() + link.f.padded_outputs);
  Rows sums(shares, starts.back());
  parallel_for(shares, [&](int64_t begin, int64_t end) {
    Sample base(links), pulled(links);
    for (int64_t share = begin; share < end; ++share) {
      for (int64_t s = share; s < p.samples; s += shares) {
        base.begin(p.input + s * p.stages[0].inputs());
        const auto relax = [&](bool is_pulled, float nudge, const Dynamics& dynamics) {
          Sample& rest = is_pulled ? pulled : base;
          rest.relax(nudge ? p.target + s * outputs : nullptr, nudge, dynamics);
          return std::pair(&rest.steps, &rest.residual);
        };
        phases.run(nudges, s, 1, relax, [&] {
          std::copy_n(base.layers.back().state.data(), outputs, phases.output + s * outputs);
          pulled = base;
        });
        for (size_t l = 1; l < links.size(); ++l) {
          pulled.correlate(l, pulled.layers[l].state.data(), 1, sums[share] + starts[l]);
          base.correlate(l, base.layers[l].state.data(), -1, sums[share] + starts[l]);
        }
        // The first stage has the same patches in both phases.
        std::vector<float>& change = pulled.layers[0].state;
        simd().subtract(change.data(), base.layers[0].state.data(), 1, change.size(),
                        change.data());
        base.correlate(0, change.data(), 1, sums[share]);
      }
    }
  });
  for (int64_t share = 1; share < shares; ++share)
    simd().add(sums[0], sums[share], sums.columns, sums[0]);
  for (size_t l = 0; l < links.size(); ++l) {
    const Filter& f = links[l].f;
    const float* from = sums[0] + starts[l];
    for (int64_t row = 0; row < f.outputs * f.rows; ++row, from += f.padded_run) {
      falls = std::copy_n(from, f.run, falls);
    }
    falls = std::copy_n(from, f.outputs, falls);
  }
}

}  // namespace memtorch
