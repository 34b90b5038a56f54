#include "cpu/programming/crossbar.h"

#include "bindings/schemes.h"

namespace memtorch::bindings {

static Tensor follow(Tensor weight, Tensor baseline, Tensors tensors, Numbers settings,
                     Shape counters) {
  const Shape shape = shape_of(weight);
  return counted(weight, memtorch::follow(crossbar(tensors, settings, counters, shape),
                                          pointer(weight, shape, "weight"),
                                          pointer(baseline, shape, "baseline")));
}

static std::tuple<Tensor, Tensor> read(Tensor g_pos, Tensor g_neg, double gain, Tensor parameter) {
  const Shape shape = shape_of(g_pos);
  const float *positive = pointer(g_pos, shape, "g_pos"),
              *negative = pointer(g_neg, shape, "g_neg");
  Tensor weight = empty(g_pos, shape);
  const bool same =
      memtorch::read(positive, negative, g_pos.numel(), gain,
                     pointer(parameter, shape, "parameter"), pointer(weight, shape, "the result"));
  return {weight, counted(g_pos, same)};
}

static Shape shape_of_crossbar(const Tensors& tensors) {
  STD_TORCH_CHECK(!tensors.empty(), "a crossbar must have 5 tensors");
  return shape_of(tensors[0]);
}

static Tensor send_products(Tensor left, Tensor right, int64_t groups, Tensors tensors,
                            Numbers settings, Shape counters, Tensors state, Numbers numbers) {
  Scheme scheme =
      schemes(tensors, settings, counters, state, numbers, {shape_of_crossbar(tensors)})[0];
  const Crossbar& c = scheme.array;
  STD_TORCH_CHECK(groups > 0 && c.rows % groups == 0, "groups must divide the rows");
  const int64_t terms = matrix_shape(left, "left").first;
  const Products products{pointer(left, {terms, c.rows / groups}, "left"),
                          pointer(right, {terms, c.columns()}, "right"), terms, groups};
  return counted(left, scheme.write(products, nullptr));
}

static Tensor send_pulses(std::optional<Tensor> positive, std::optional<Tensor> negative,
                          int64_t burst, Tensors tensors, Numbers settings, Shape counters) {
  const Shape shape = shape_of_crossbar(tensors);
  const float* counts[] = {positive ? pointer(*positive, shape, "positive") : nullptr,
                           negative ? pointer(*negative, shape, "negative") : nullptr};
  return counted(tensors[0], memtorch::send_pulses(crossbar(tensors, settings, counters, shape),
                                                   counts, burst));
}

static Tensor move_devices(Tensor g, Tensor before, Tensor count, Tensor places, int64_t burst,
                           Numbers settings, int64_t seed, int64_t writes) {
  std::span<const double> numbers = settings;
  const Write w = begin_write(take_settings(numbers), seed, writes);
  STD_TORCH_CHECK(numbers.empty(), "settings must hold fewer numbers");
  const int64_t size = places.numel();
  const Shape shape{2, size};
  Tensor moved = empty<double>(g, shape);
  const int64_t* place = pointer<int64_t>(places, {size}, "places");
  const double *from = pointer<double>(g, shape, "g"),
               *had = pointer<double>(before, shape, "before"),
               *pulses = pointer<double>(count, shape, "count");
  double* to = pointer<double>(moved, shape, "the result");
  for (int64_t i = 0; i < 2 * size; ++i) {
    const uint32_t device = i < size ? 2 * place[i] : 2 * place[i - size] + 1;
    to[i] = pulses[i] == 0 ? from[i]
                           : pulse_device(w, draw_device(w.settings, w.traits, device), device,
                                          from[i], had[i], pulses[i], burst);
  }
  return moved;
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "send_products(Tensor left, Tensor right, int groups, Tensor(a!)[] crossbar, "
      "float[] settings, int[] counters, Tensor(b!)[] state, float[] scheme) -> Tensor");
  m.def(
      "send_pulses(Tensor? positive, Tensor? negative, int burst, Tensor(a!)[] crossbar, float[] "
      "settings, int[] counters) -> Tensor");
  m.def(
      "move_devices(Tensor g, Tensor before, Tensor count, Tensor places, int burst, float[] "
      "settings, int seed, int writes) -> Tensor");
  m.def("read(Tensor g_pos, Tensor g_neg, float gain, Tensor parameter) -> (Tensor, Tensor)");
  m.def(
      "follow(Tensor(a!) weight, Tensor(b!) baseline, Tensor(c!)[] crossbar, float[] settings, "
      "int[] counters) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("follow", TORCH_BOX(&follow));
  m.impl("send_products", TORCH_BOX(&send_products));
  m.impl("send_pulses", TORCH_BOX(&send_pulses));
  m.impl("move_devices", TORCH_BOX(&move_devices));
  m.impl("read", TORCH_BOX(&read));
}

}  // namespace memtorch::bindings
