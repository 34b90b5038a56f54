// Makes the results of the ops that run EqProp's phases.
#pragma once

#include "bindings/arguments.h"
#include "cpu/training/phases.h"

namespace memtorch::bindings {

template <class T>
Tensor filled(const Tensor& like, const Shape& shape, T*& data, T value) {
  Tensor result = empty<T>(like, shape);
  std::fill_n(data = pointer<T>(result, shape, "a result"), result.numel(), value);
  return result;
}

// Fills in `p` for outputs like the target, and returns those, the steps and the residuals.
inline std::tuple<Tensor, Tensor, Tensor> prepare(Phases& p, const Tensor& target,
                                                  const Numbers& free, const Numbers& nudged) {
  p.samples = target.size(0);
  p.free = unpack<Dynamics>(free, "free"), p.nudged = unpack<Dynamics>(nudged, "nudged");
  return {filled(target, {p.samples, target.size(1)}, p.output, NAN),  // which stay after a failure
          filled(target, {2, p.samples}, p.steps, int64_t{0}),
          filled(target, {2, p.samples}, p.residual, 0.0f)};
}

}  // namespace memtorch::bindings
