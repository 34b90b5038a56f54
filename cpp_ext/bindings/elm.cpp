#include "cpu/elm.h"

#include "bindings/arguments.h"

namespace memtorch::bindings {

static void integrate(Tensor input, Tensor weight, Tensor listens, int64_t first_frame,
                      bool count_signs, Tensor charge) {
  STD_TORCH_CHECK(input.dim() == 3 && first_frame >= 0,
                  "input must be (samples, frames, channels)");
  const int64_t samples = input.size(0), frames = input.size(1), channels = input.size(2);
  const auto [units, period] = matrix_shape(listens, "listens");
  memtorch::integrate({samples, frames, channels, units, period,
                       pointer(input, {samples, frames, channels}, "input"),
                       pointer(weight, {units, channels}, "weight"),
                       pointer(listens, {units, period}, "listens"), first_frame, count_signs,
                       pointer(charge, {samples, units}, "charge")});
}

static Tensor train_readout(Tensor features, Tensor labels, Tensors readout, Numbers settings,
                            Shape counters, double step, double margin, bool rival) {
  STD_TORCH_CHECK(!readout.empty() && std::isfinite(float(step)),
                  "it needs a crossbar and a finite step");
  const auto [samples, units] = matrix_shape(features, "features");
  const int64_t classes = matrix_shape(readout[0], "the readout").first;
  const int64_t* first = pointer<int64_t>(labels, {samples}, "labels");
  const auto known = [=](int64_t label) { return label >= 0 && label < classes; };
  STD_TORCH_CHECK(classes > 1 && std::all_of(first, first + samples, known),
                  "a label is out of range");
  Tensor output = empty(features, {samples, classes});
  memtorch::train_readout({samples, units, classes, pointer(features, {samples, units}, "features"),
                           first, crossbar(readout, settings, counters, {classes, units}),
                           static_cast<float>(step), static_cast<float>(margin), rival,
                           pointer(output, {samples, classes}, "output")});
  return output;
}

static Tensor hear(Tensor signal, Tensor sections, Tensor controls, double smoothing,
                   int64_t decimation) {
  const auto [recordings, samples] = matrix_shape(signal, "signal");
  const int64_t channels = matrix_shape(sections, "sections").first;
  const int64_t stages = matrix_shape(controls, "controls").first;
  STD_TORCH_CHECK(channels > 2 && decimation > 1,
                  "it needs three sections and a decimation above 1");
  const Ear ear{channels,
                stages,
                decimation,
                pointer(sections, {channels, 5}, "sections"),
                pointer(controls, {stages, 2}, "controls"),
                static_cast<float>(smoothing)};
  const Shape shape{recordings, samples / decimation, channels - 2};
  Tensor out = empty(signal, shape);
  memtorch::hear(ear, pointer(signal, {recordings, samples}, "signal"), recordings, samples,
                 pointer(out, shape, "the result"));
  return out;
}

STABLE_TORCH_LIBRARY_FRAGMENT(memtorch_eqprop, m) {
  m.def(
      "integrate(Tensor input, Tensor weight, Tensor listens, int first_frame, bool count_signs, "
      "Tensor(a!) charge) -> ()");
  m.def(
      "train_readout(Tensor features, Tensor labels, Tensor(a!)[] readout, float[] settings, "
      "int[] counters, float step, float margin, bool rival) -> Tensor");
  m.def(
      "hear(Tensor signal, Tensor sections, Tensor controls, float smoothing, int decimation) -> "
      "Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(memtorch_eqprop, CPU, m) {
  m.impl("integrate", TORCH_BOX(&integrate));
  m.impl("train_readout", TORCH_BOX(&train_readout));
  m.impl("hear", TORCH_BOX(&hear));
}

}  // namespace memtorch::bindings
