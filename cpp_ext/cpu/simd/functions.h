// Elementary functions of a vector, to about 2e-7. NaN stays NaN.
#pragma once

#include "cpu/simd/vector.h"

namespace memtorch {
namespace {

// Adding this leaves the nearest whole number in the low bits of a float.
constexpr float kRounder = 3 << 22;

// The sum of x^k / (first + k * stride)! for k from 0 to kTerms - 1.
template <int kTerms>
inline Floats taylor(Floats x, int first, int stride) {
  Floats sum{};
  each<kTerms>([&](int i) {
    double factorial = 1;
    each<16>([&](int n) { factorial *= n > 1 && n <= first + (kTerms - 1 - i) * stride ? n : 1; });
    sum = multiply_add(sum, x, splat(static_cast<float>(1 / factorial)));
  });
  return sum;
}

[[gnu::flatten]] inline Floats tanh(Floats x) {
  constexpr float kLog2 = 0.69314718056f;
  const Floats doubled = 2 * clamp(x, splat(-10), splat(10));
  const Floats shifted = doubled * (1 / kLog2) + kRounder;
  const Floats rest = multiply_add(shifted - kRounder, splat(-kLog2), doubled);
  const Floats power = reinterpret_cast<Floats>((reinterpret_cast<Bits>(shifted) + 127) << 23);
  // exp(2x) - 1, in a form that keeps its digits near zero.
  const Floats grown = multiply_add(power, rest * taylor<7>(rest, 1, 1), power - 1);
  return grown / (grown + 2);
}

void apply_tanh(const float* in, int64_t count, float* out) {
  for (int64_t at = 0; at < count; at += kLanes) store(out + at, tanh(load(in + at)));
}

struct Phasor {
  Floats cos, sin;
};

[[gnu::flatten]] inline Phasor phasor(Floats angle) {
  constexpr float kPiHigh = 3.140625f, kPiLow = 9.67653589793e-4f;
  const Floats shifted = angle * (1 / (kPiHigh + kPiLow)) + kRounder, turns = shifted - kRounder;
  const Floats rest = angle - turns * kPiHigh - turns * kPiLow, square = -rest * rest;
  const auto signed_by_turns = [&](Floats v) {
    return reinterpret_cast<Floats>(reinterpret_cast<Bits>(v) ^ reinterpret_cast<Bits>(shifted)
                                                                    << 31);
  };
  return {signed_by_turns(taylor<7>(square, 0, 2)),
          signed_by_turns(rest * taylor<7>(square, 1, 2))};
}

}  // namespace
}  // namespace memtorch
