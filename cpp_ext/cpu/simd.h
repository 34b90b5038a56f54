// The inner loops, as a table of functions for each instruction set.
#pragma once

#include <cstdint>

#include "common/relaxation.h"
#include "common/settings.h"

namespace memtorch {

// Matrices are stored as panels of this many columns, zero-padded. A thread keeps to its panels.
constexpr int64_t kPanel = 128;
// Samples that relax together and share each load of the weights.
constexpr int kTile = 4;
// Samples that share each pass over weights which are too large for the cache.
constexpr int kCohort = 4 * kTile;
// The rows of a panel that stay in the nearest cache meanwhile.
constexpr int64_t kDepth = 48;
// The most units of a layer whose sums all fit the registers.
constexpr int kNarrow = 10;

struct PanelView {
  const float* data;  // [panel][row][kPanel]
  int64_t rows, columns;
};

// One value, and its position in a row, array or panel.
struct Entry {
  uint32_t position;
  float value;
};

// A matrix without its zeros: row r holds the entries from start[r] up to start[r + 1].
struct SparseView {
  const int64_t* start;
  const Entry* entries;
  int64_t rows;
};

// Decides which pending weight changes are large enough to need the device model.
struct Gate {
  float level;
  bool random;  // scale the level by uniform(key, pair index)
  uint64_t key;
};

// The pair at row r and column c of a panel has the index first + r * per_row + c * per_column.
struct PairIndexing {
  uint32_t first, per_row, per_column;
};

// Where `shortlist` puts its results.
struct Listing {
  float *weights, *field;  // of the units on the list
  float* states;           // working space, with a value for every unit
  // The current that the other units send up, and how it changes with the layer above.
  float *current, (*slopes)[kNarrow];
};

// The rows that each sample of a recurrent layer has: its state, two constants, and working space.
enum CellRow { kState, kA, kB, kSignal, kSignal2, kField, kField2, kZero, kCellRows };

struct Cells {
  PanelView weights;  // transposed
  int samples;
  float* rows[kTile];  // each sample's first
  int64_t stride;
};

// A symmetric matrix is kept as bands of this many rows, each up to the end of its diagonal block.
constexpr int64_t kBand = 16;

// Pairs that lie side by side, with the steps that those from `begin` to `end` are to take.
struct PairRun {
  float *g_pos, *g_neg, *weights;
  int32_t* pulses[2];
  const float* steps;
  int64_t begin, end;
  uint32_t first, stride;   // of the pairs' indices
  const uint32_t* indices;  // or a list of them, if not null
};

struct Write;

// Of some values: the largest magnitude, which is NaN if any is, and how many of the two signs
// occur.
struct Extent {
  float largest;
  int signs;
};

// A line that fires. Its train has a bit for each slot, and the sign of its value in kNegative.
struct Firing {
  uint32_t line, train;
};

constexpr uint32_t kNegative = 1u << 31;

// Bursts of pulses, and all that `pulse` in common/device.h works out before it knows a
// conductance.
struct BurstPlan {
  static constexpr int kMost = 64;

  // Given: each burst's device, its signed steps, and the halves of the keys of its two noises.
  uint32_t device[kMost], keys[2][2][kMost];
  double steps[kMost];
  // Found: the device's range and steps, the share of those that it travels, expm1 of that times
  // -bend, and the share of the range that noise adds.
  double low[kMost], high[kMost], levels[kMost], travel[kMost], growth[kMost], noise[kMost];
};

// Rounds to 2 * levels + 1 values within the limit. With no limit, that is a vector's largest
// magnitude. With no levels, it does not round.
struct Converter {
  float levels, limit;
};

// A convolution and its max pooling, on images whose channels come last and which hold any padding.
// A dense layer is one whose kernel covers the image.
struct Filter {
  static constexpr int64_t kRound = 16;  // what the two padded sizes are multiples of

  int64_t channels, line;         // the floats of one pixel of the image, and of one row
  int64_t rows, run, padded_run;  // of the kernel: its rows, and the floats of each
  int64_t pool, height, width;    // the window's side, and the size of the pooled result
  int64_t outputs, padded_outputs;
  const float *by_input, *bias;  // [blocks][rows][run][outputs of a block], [padded_outputs]
  const float* by_output;        // [outputs][rows][padded_run]
};

// The filters of Lyon's ear, which `hear` in ops/elm.py explains.
struct Ear {
  int64_t channels, stages, decimation;
  const float *sections, *controls;
  float smoothing;
};

constexpr float kMostLoss = 0.9f;  // of a stage of gain control

struct Simd {
  const char* name;

  // One panel of bias + left * panel, into rows that lie `stride` apart.
  void (*sparse_product)(SparseView left, const float* panel, const float* bias, float* out,
                         int64_t stride);

  // out[s] += in[s] * weights, for up to kCohort padded rows.
  void (*add_product)(int samples, const float* const* in, PanelView weights, float* const* out);

  // Adds the requests to `pending` (null: nothing is kept) and lists the crossings: the sums
  // that pass the gate or are not finite.
  int64_t (*screen)(const float* request, float* pending, int64_t count, Gate gate, uint32_t first,
                    Entry* out);

  // The same for one panel of the requests left * right, which never reach memory. Those
  // rows of the panel `next_used`, unless it is null, are meanwhile fetched into the cache.
  int64_t (*screen_product)(SparseView left, const float* right, int64_t stride, float* pending,
                            Gate gate, PairIndexing pairs, const float* next_used, Entry* out);

  // out = scale * (a - b). Returns its largest magnitude, which is NaN if any is.
  float (*subtract)(const float* a, const float* b, float scale, int64_t count, float* out);

  // out[s] = bias + weights * state[s].
  void (*feed_up)(int samples, PanelView weights, const float* bias, const float* const* state,
                  float* const* out);

  // Moves state[s] under field[s] + weights^T * above[s], and raises change[s] to its largest move.
  // The top layer has weights of no rows.
  void (*move_layer)(int samples, PanelView weights, const float* const* above,
                     const float* const* field, Move move, float* const* state, float* change);

  // Sweeps a hidden layer as move_layer would and feeds it up into out[s], for up to kNarrow rows
  // of weights. Without `record`, state and change are left alone.
  void (*sweep_narrow)(int samples, PanelView weights, const float* bias, const float* const* above,
                       const float* const* field, bool record, float* const* state, float* change,
                       float* const* out);

  // Lists the units that could reach or leave a bound, with the layer above anywhere within
  // `radius` of `above`, and sums up the others. Returns the length of the list.
  int64_t (*shortlist)(PanelView weights, const float* above, const float* field, float radius,
                       const Listing& list);

  // How many outputs lie side by side in a Filter's by_input.
  int64_t (*output_block)();
  // Fills pooled[cell][output], and `winners` with where each one's patch starts in the image.
  // These four may touch up to Filter::kRound floats past the end of each array.
  void (*convolve)(const Filter& f, const float* image, float* pooled, int32_t* winners);
  // The way back: adds each unit's value times its kernel to the patch that won.
  void (*spread)(const Filter& f, const float* values, const int32_t* winners, float* image);
  // Adds scale times each unit's value times its patch to `sums`, which is like f.by_output.
  void (*correlate)(const Filter& f, const float* values, const int32_t* winners,
                    const float* image, float scale, float* sums);
  // Moves the units under the field a + b, and raises `change` to the largest move.
  void (*move_units)(const float* a, const float* b, int64_t count, Move move, float* state,
                     float& change);

  // Sets a resistive network's hidden nodes to current * resistance, as far as their diodes let
  // them, and raises `change` to the largest move. The rows are padded.
  void (*move_nodes)(const float* current, const float* resistance, int64_t nodes, float* volts,
                     float& change);

  // Sets the negative values of a panel to zero, and adds up each of its columns.
  void (*rectify)(float* panel, int64_t rows, float* sums);

  // One Euler step. residual[s] receives the largest speed of a unit.
  void (*step_recurrent)(const Cells& cells, Form form, float nudge, float step_size,
                         float* residual);

  // One step of oscillators whose positions are in row kState, and velocities in kA.
  void (*step_van_der_pol)(const Cells& cells, float mu, float step_size);

  // Subtracts downdate * downdate^T from the band that starts at row `first`, and then adds to
  // `out` what the band and its mirror image contribute to matrix * vector.
  void (*sweep_band)(float* band, int64_t first, const float* downdate, const float* vector,
                     float* out);
  // Where an element lies within its band: in the order that sweep_band reads.
  int64_t (*band_offset)(int64_t row, int64_t column);

  // For padded rows.
  void (*apply_tanh)(const float* in, int64_t count, float* out);

  // Sends the steps to linear devices. Lists the pairs that need the full model.
  int64_t (*pulse_linearly)(const Write& write, const PairRun& run, uint32_t* left);

  Extent (*extent)(const float* values, int64_t count);

  // Lists the lines that fire, each with the chance scale * abs(value) in each of the slots.
  int64_t (*fire)(const float* values, int64_t count, float scale, int slots, uint64_t key,
                  uint32_t first_line, Firing* out);

  // Fills in the plan. `traits` has the keys of the low end, the high end and the step.
  void (*plan_bursts)(const PulseSettings& s, const uint64_t* traits, int count, BurstPlan& plan);

  // Converts an input, and also gives its squares. Returns the value that drives the full voltage.
  float (*convert_input)(const float* in, int64_t count, Converter converter, float* out,
                         float* squares);

  // out = sums + sqrt(variance) * noise, converted. `variance` is null if there is no noise.
  void (*convert_output)(const float* sums, const float* variance, const float* noise,
                         int64_t count, Converter converter, float* out);

  // Unit normal numbers, for the indices from `first`.
  void (*fill_normal)(uint64_t key, uint32_t first, int64_t count, float* out);

  // For a row of pairs: sets variance = scale * (g_pos^2 + g_neg^2), adds g_pos + g_neg to `loads`,
  // and returns the sum of that.
  float (*pair_moments)(const float* g_pos, const float* g_neg, int64_t count, float scale,
                        float* variance, float* loads);

  // out = a + b, for rows of any length.
  void (*add)(const float* a, const float* b, int64_t count, float* out);

  // The dot product of two rows of any length. Without `b`, it is the sum of `a`.
  float (*weighted_sum)(const float* a, const float* b, int64_t count);

  // For one panel of units, adds each frame's current, or its sign, times the frame's row of
  // `listens`.
  void (*integrate_frames)(SparseView frames, const float* panel, const float* listens,
                           int64_t period, int64_t first_frame, bool count_signs, float* charge);

  // `scratch` is aligned, and holds 5 + stages vectors for each channel.
  void (*hear)(const Ear& ear, const float* signal, int64_t recordings, int64_t samples,
               float* scratch, float* out);
};

// The dot product of two padded rows.
float dot(const float* a, const float* b, int64_t count);

// The widest set that this processor runs, or the one that MEMTORCH_EQPROP_KERNELS names.
const Simd& simd();

}  // namespace memtorch
