// Time steps of one layer whose units all feed each other. ops/reference/recurrent.py has the same
// equations.
#pragma once

#include "cpu/simd/dense.h"
#include "cpu/simd/functions.h"

namespace memtorch {
namespace {

// One vector of a sample's units, in each of its rows.
struct Units {
  float* first;
  int64_t stride;
  Floats operator[](int row) const { return load(first + row * stride); }
  void set(int row, Floats v) const { store(first + row * stride, v); }
};

template <class Body>
inline void for_units(const Cells& c, Body body) {
  for (int s = 0; s < c.samples; ++s) {
    for (int64_t column = 0; column < c.weights.columns; column += kLanes) {
      body(s, Units{c.rows[s] + column, c.stride});
    }
  }
}

// Row `to` = weights * row `from`.
inline void conduct(const Cells& c, int from, int to) {
  const float *signal[kTile], *zero[kTile];
  float *field[kTile], unused[kTile] = {};
  for (int s = 0; s < c.samples; ++s) {
    signal[s] = c.rows[s] + from * c.stride;
    zero[s] = c.rows[s] + kZero * c.stride;
    field[s] = c.rows[s] + to * c.stride;
  }
  move_layer(c.samples, c.weights, signal, zero, {0, 1, -__builtin_inff(), __builtin_inff()}, field,
             unused);
}

void step_recurrent(const Cells& c, Form form, float nudge, float step_size, float* residual) {
  const auto emit = [&](auto activation) {
    for_units(c, [&](int, Units u) { u.set(kSignal, activation(u[kState])); });
    conduct(c, kSignal, kField);
  };
  const auto advance = [&](auto velocity) {
    Ints fastest[kTile] = {};
    for_units(c, [&](int s, Units u) {
      const Floats v = velocity(u[kState], u);
      u.set(kState, multiply_add(splat(step_size), v, u[kState]));
      fastest[s] = maximum(fastest[s], magnitude(v));
    });
    for (int s = 0; s < c.samples; ++s) raise_to(residual[s] = 0, fastest[s]);
  };
  switch (form) {
    case Form::kRate:
      conduct(c, kState, kField);
      return advance([](Floats v, Units u) { return tanh(u[kField] + u[kA]) - v; });
    case Form::kSide:
      conduct(c, kState, kField);
      return advance([](Floats y, Units u) { return u[kB] * (u[kField] + u[kA]) - y; });
    case Form::kGradient:
      emit([](Floats v) { return tanh(v); });
      return advance([=](Floats v, Units u) {
        return (1 - u[kSignal] * u[kSignal]) * (u[kField] + u[kA]) - v + nudge * (u[kB] - v);
      });
    case Form::kPiecewise:
      emit([](Floats x) { return clamp(x, splat(-1), splat(1)); });
      return advance([=](Floats x, Units u) {
        const Floats free = u[kField] + u[kA] - x;
        return nudge == 0 ? free : free + nudge * (u[kB] - tanh(x));
      });
    case Form::kKuramoto:
      for_units(c, [](int, Units u) {
        const auto [cos, sin] = phasor(u[kState]);
        u.set(kSignal, cos);
        u.set(kSignal2, sin);
      });
      conduct(c, kSignal, kField);
      conduct(c, kSignal2, kField2);
      return advance([=](Floats, Units u) {
        return u[kSignal] * (u[kField2] + nudge * u[kB]) -
               u[kSignal2] * (u[kField] + nudge * u[kA]);
      });
  }
}

// The classic Runge-Kutta step.
void step_van_der_pol(const Cells& c, float mu, float step_size) {
  constexpr int kX = kState, kV = kA, kTrialX = kSignal, kTrialV = kSignal2;
  constexpr int kNextX = kB, kNextV = kField2;
  constexpr float kWeight[] = {1.f / 6, 1.f / 3, 1.f / 3, 1.f / 6}, kReach[] = {0.5f, 0.5f, 1};
  each<4>([&](int stage) {
    conduct(c, stage ? kTrialV : kV, kField);
    for_units(c, [&](int, Units u) {
      const Floats x = u[stage ? kTrialX : kX], v = u[stage ? kTrialV : kV];
      const Floats dx = step_size * v, dv = step_size * (mu * (1 - x * x) * v - x + u[kField]);
      u.set(stage < 3 ? kNextX : kX, u[stage ? kNextX : kX] + kWeight[stage] * dx);
      u.set(stage < 3 ? kNextV : kV, u[stage ? kNextV : kV] + kWeight[stage] * dv);
      if (stage == 3) return;
      u.set(kTrialX, u[kX] + kReach[stage] * dx);
      u.set(kTrialV, u[kV] + kReach[stage] * dv);
    });
  });
}

}  // namespace
}  // namespace memtorch
