// Lyon's passive ear, with a recording in each lane. ops/reference/ear.py has the same equations.
#pragma once

#include "cpu/simd.h"
#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

inline Floats rectified(Floats x) { return x > 0 ? x : Floats{}; }

// A gain falls with the recent output of its channel and of the two neighbours.
inline void control_gain(Floats* level, Floats* loss, int64_t channels, float target, float rate) {
  const Floats keep = splat((1 - rate) / 3), push = splat(rate / target), most = splat(kMostLoss);
  Floats before = loss[0];
  for (int64_t c = 0; c < channels; ++c) {
    const Floats own = loss[c], around = before + own + loss[c + 1 < channels ? c + 1 : c];
    level[c] = multiply_add(-level[c], own, level[c]);
    const Floats next = multiply_add(level[c], push, keep * around);
    loss[c] = next < most ? next : most;
    before = own;
  }
}

void hear(const Ear& ear, const float* signal, int64_t recordings, int64_t samples, float* scratch,
          float* out) {
  constexpr float kFloor = 1e-18f;  // keeps silence from decaying into slow denormal numbers
  const int64_t n = ear.channels, frames = samples / ear.decimation;
  Floats* const rows = reinterpret_cast<Floats*>(scratch);
  Floats *level = rows, *late = rows + n, *later = rows + 2 * n, *once = rows + 3 * n;
  Floats *twice = rows + 4 * n, *loss = rows + 5 * n;
  for (int64_t first = 0; first < recordings; first += kLanes) {
    const int64_t lanes = recordings - first < kLanes ? recordings - first : kLanes;
    for (int64_t i = 0; i < (5 + ear.stages) * n; ++i) rows[i] = Floats{};
    for (int64_t t = 0; t < frames * ear.decimation; ++t) {
      Floats x{};
      for (int lane = 0; lane < lanes; ++lane) x[lane] = signal[(first + lane) * samples + t];
      for (int64_t c = 0; c < n; ++c) {
        const float* k = ear.sections + 5 * c;
        const Floats y = multiply_add(splat(k[0]), x, late[c]);
        late[c] = multiply_add(splat(-k[3]), y, multiply_add(splat(k[1]), x, later[c]));
        later[c] = multiply_add(splat(-k[4]), y, multiply_add(splat(k[2]), x, splat(kFloor)));
        level[c] = rectified(x = y) + kFloor;
      }
      if (t % ear.decimation == 0) level[0] = level[1] = Floats{};
      for (int64_t s = 0; s < ear.stages; ++s) {
        control_gain(level, loss + s * n, n, ear.controls[2 * s], ear.controls[2 * s + 1]);
      }
      const Floats rate = splat(ear.smoothing);
      for (int64_t c = 2; c < n; ++c) {
        twice[c] = multiply_add(rate, once[c] - twice[c], twice[c]);
        once[c] =
            multiply_add(rate, rectified(level[c - 1] - level[c]) + kFloor - once[c], once[c]);
      }
      if ((t + 2) % ear.decimation) continue;
      for (int lane = 0; lane < lanes; ++lane) {
        float* frame = out + ((first + lane) * frames + t / ear.decimation) * (n - 2);
        for (int64_t c = 2; c < n; ++c) frame[c - 2] = twice[c][lane];
      }
    }
  }
}

}  // namespace
}  // namespace memtorch
