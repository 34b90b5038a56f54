// Compiled once for each instruction set, whose name the build gives as MEMTORCH_ISA.
#include "cpu/simd/analog.h"
#include "cpu/simd/convolution.h"
#include "cpu/simd/dense.h"
#include "cpu/simd/ear.h"
#include "cpu/simd/narrow.h"
#include "cpu/simd/nodes.h"
#include "cpu/simd/pulses.h"
#include "cpu/simd/recurrent.h"
#include "cpu/simd/sparse.h"
#include "cpu/simd/symmetric.h"
#include "cpu/simd/trains.h"
#include "cpu/simd/wide.h"

#define MEMTORCH_QUOTE(name) #name
#define MEMTORCH_NAME(name) MEMTORCH_QUOTE(name)

namespace memtorch {

extern const Simd MEMTORCH_ISA = {
    MEMTORCH_NAME(MEMTORCH_ISA),
    sparse_product,
    add_product,
    screen,
    screen_product,
    subtract,
    feed_up,
    move_layer,
    sweep_narrow,
    shortlist,
    output_block,
    convolve,
    spread,
    correlate,
    move_units,
    move_nodes,
    rectify,
    step_recurrent,
    step_van_der_pol,
    sweep_band,
    band_offset,
    apply_tanh,
    pulse_linearly,
    extent,
    fire,
    plan_bursts,
    convert_input,
    convert_output,
    fill_normal,
    pair_moments,
    add,
    weighted_sum,
    integrate_frames,
    hear,
};

}  // namespace memtorch
