#include "cpu/elm.h"

#include "cpu/rank_one.h"

namespace memtorch {

void integrate(const Integration& p) {
  constexpr int64_t kChunk = 16;  // samples that use a panel while it is in the cache
  Panels weight(p.units, p.channels, true), listens(p.units, p.period, true);
  weight.fill(p.weight);
  listens.fill(p.listens);
  parallel_for(divide_up(p.samples, kChunk), [&](int64_t begin, int64_t end) {
    Sparse frames[kChunk];
    for (int64_t first = begin * kChunk; first < end * kChunk; first += kChunk) {
      const int64_t count = std::min(kChunk, p.samples - first);
      for (int64_t s = 0; s < count; ++s) {
        frames[s].assign(p.input + (first + s) * p.frames * p.channels, p.frames, p.channels,
                         p.channels);
      }
      for (int64_t panel = 0; panel < weight.count; ++panel) {
        const int64_t width = std::min(kPanel, p.units - panel * kPanel);
        for (int64_t s = 0; s < count; ++s) {
          float charge[kPanel] = {}, *stored = p.charge + (first + s) * p.units + panel * kPanel;
          std::copy_n(stored, width, charge);
          simd().integrate_frames(frames[s].view(), weight[panel], listens[panel], p.period,
                                  p.first_frame, p.count_signs, charge);
          std::copy_n(charge, width, stored);
        }
      }
    }
  });
}

void train_readout(const ConditionalPulses& p) {
  constexpr int64_t kWorthThreads = 8;  // panels
  RankOneCrossbar readout(p.readout, p.classes, p.units, false, p.units, nullptr);
  Rows rows(2, p.units);
  float *features = rows[0], *signs = rows[1];
  std::vector<float> zeros(p.classes), requests(p.classes);
  for (int64_t s = 0; s < p.samples; ++s) {
    float* output = p.output + s * p.classes;
    rows.set(0, p.features + s * p.units);
    simd().feed_up(1, readout.weights.view(), zeros.data(), &features, &output);

    const int64_t label = p.labels[s];
    int64_t rival = label == 0;
    for (int64_t k = 0; k < p.classes; ++k) {
      if (k != label && output[k] > output[rival]) rival = k;
    }
    bool any = false;
    for (int64_t k = 0; k < p.classes; ++k) {
      const float target = k == label ? 1 : -1;
      const bool wrong =
          p.rival ? (k == label || k == rival) && output[label] - output[rival] <= p.margin
                  : target * output[k] <= p.margin;
      requests[k] = wrong ? target * p.step : 0;
      any |= wrong;
    }
    if (!any) {
      readout.skip_write();
      continue;
    }
    for (int64_t j = 0; j < p.units; ++j) signs[j] = (features[j] > 0) - (features[j] < 0);
    readout.begin_write(requests.data(), signs);
    const auto serve = [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) readout.serve(panel);
    };
    const int64_t panels = readout.weights.count;
    panels < kWorthThreads ? serve(0, panels) : parallel_for(panels, serve);
  }
  readout.close();
}

void hear(const Ear& ear, const float* signal, int64_t recordings, int64_t samples, float* out) {
  constexpr int64_t kGroup = 16;  // the most lanes of any instruction set
  parallel_for(divide_up(recordings, kGroup), [&](int64_t begin, int64_t end) {
    Buffer scratch((5 + ear.stages) * ear.channels * kGroup);
    const int64_t first = begin * kGroup, count = std::min(end * kGroup, recordings) - first;
    simd().hear(ear, signal + first * samples, count, samples, scratch.data(),
                out + first * (samples / ear.decimation) * (ear.channels - 2));
  });
}

}  // namespace memtorch
