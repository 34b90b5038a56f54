// The parts of an analog read around its matrix products, which torch works out.
#include "cpu/relaxation/analog.h"

#include "bindings/arguments.h"

namespace memtorch::bindings {

// Calls visit(row) for each, in parallel if there is enough to do.
static void for_each_row(int64_t rows, int64_t columns, auto visit) {
  const auto share = [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) visit(row);
  };
  rows* columns > 30'000 ? parallel_for(rows, share) : share(0, rows);
}

static std::tuple<Tensor, Tensor, Tensor> pair_moments(Tensor g_pos, Tensor g_neg,
                                                       double deviation) {
  const auto [rows, columns] = matrix_shape(g_pos, "g_pos");
  const Shape shape{rows, columns};
  const float *positive = pointer(g_pos, shape, "g_pos"),
              *negative = pointer(g_neg, shape, "g_neg");
  Tensor variance = empty(g_pos, shape), by_row = empty(g_pos, {rows}),
         by_column = empty(g_pos, {columns});
  float *out = pointer(variance, shape, "variance"), *row_loads = pointer(by_row, {rows}, "loads");
  // A fixed number of stripes keeps the order of the sums the same on any threads.
  const int64_t stripes = std::min<int64_t>(rows, 8), width = columns;
  Rows partial(stripes, width);
  for_each_row(stripes, rows / stripes * width, [&, height = rows](int64_t stripe) {
    for (int64_t row = height * stripe / stripes; row < height * (stripe + 1) / stripes; ++row) {
      row_loads[row] =
          simd().pair_moments(positive + row * width, negative + row * width, width,
                              deviation * deviation, out + row * width, partial[stripe]);
    }
  });
  for (int64_t stripe = 1; stripe < stripes; ++stripe)
    simd().add(partial[0], partial[stripe], width, partial[0]);
  partial.get(0, pointer(by_column, {columns}, "loads"));
  return {variance, by_row, by_column};
}

static std::tuple<Tensor, Tensor, Tensor> convert_inputs(Tensor input, Tensor loads,
                                                         Numbers reading) {
  const auto [rows, width] = matrix_shape(input, "input");
  const int64_t columns = width;
  const Shape shape{rows, columns};
  const auto r = unpack<ReadSettings>(reading, "reading");
  const float *in = pointer(input, shape, "input"), *load = pointer(loads, {columns}, "loads");
  Tensor converted = empty(input, shape), squared = empty(input, shape),
         energy = empty<double>(input, {});
  float *out = pointer(converted, shape, "the result"),
        *squares = pointer(squared, shape, "the result");
  std::vector<double> heat(rows);
  for_each_row(rows, columns, [&](int64_t row) {
    const int64_t at = row * columns;
    const double scale = simd().convert_input(in + at, columns, r.input(), out + at, squares + at);
    const float sum = r.heat ? simd().weighted_sum(squares + at, load, columns) : 0;
    if (sum > 0) heat[row] = r.heat * sum / (scale * scale);
  });
  *pointer<double>(energy, {}, "energy") = std::accumulate(heat.begin(), heat.end(), 0.0);
  return {converted, squared, energy};
}

static Tensor convert_outputs(Tensor sums, std::optional<Tensor> variance, int64_t key,
                              Numbers reading) {
  const auto [rows, width] = matrix_shape(sums, "sums");
  const int64_t columns = width;
  const Shape shape{rows, columns};
  const auto r = unpack<ReadSettings>(reading, "reading");
  const float *in = pointer(sums, shape, "sums"),
              *spread = variance ? pointer(*variance, shape, "variance") : nullptr;
  Tensor converted = empty(sums, shape);
  float* out = pointer(converted, shape, "the result");
  for_each_row(rows, 4 * columns, [&](int64_t row) {
    const int64_t at = row * columns;
    if (spread) simd().fill_normal(key, at, columns, out + at);
    simd().convert_output(in + at, spread ? spread + at : nullptr, out + at, columns, r.output(),
                          out + at);
  });
  return converted;
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def("pair_moments(Tensor g_pos, Tensor g_neg, float deviation) -> (Tensor, Tensor, Tensor)");
  m.def("convert_inputs(Tensor input, Tensor loads, float[] reading) -> (Tensor, Tensor, Tensor)");
  m.def("convert_outputs(Tensor sums, Tensor? variance, int key, float[] reading) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("pair_moments", TORCH_BOX(&pair_moments));
  m.impl("convert_inputs", TORCH_BOX(&convert_inputs));
  m.impl("convert_outputs", TORCH_BOX(&convert_outputs));
}

}  // namespace memtorch::bindings
