"""Takes one request to a crossbar's scheme, through a kernel or the definition."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, NotFiniteError
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.placement import place
from memtorch_eqprop.crossbar.programming.factory import Programming, pairwise
from memtorch_eqprop.crossbar.programming.records import native_state
from memtorch_eqprop.crossbar.programming.write import NOT_FINITE, Write, count_row_cycles
from memtorch_eqprop.ops import crossbar as native
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.settings import CrossbarState, Products

_WRITES = features.DEVICE | features.SCHEME | {features.GROUPS}
_MATRIX = Kernel(
    "programming", _WRITES | {features.MASK, features.SYMMETRY, features.TRAINS}, cuda=True
)
_PRODUCTS = Kernel("programming", _WRITES | {features.TRAINS})


def refuse_not_finite() -> None:
    raise NotFiniteError(NOT_FINITE)


def state_of(crossbar: Layout, programming: Programming | None = None) -> CrossbarState:
    """Returns what the kernels need to write by this controller, or else by its own scheme."""
    scheme = crossbar.scheme.state() if crossbar.takes_products and programming is None else None
    return native_state(crossbar, pairwise(programming or crossbar.programming), scheme)


def write_matrix(crossbar: Layout, scheme: Any, request: Tensor) -> None:
    """Sends a dense request, which must be finite, and zero where there is no pair."""
    parts = crossbar, crossbar.memristor, scheme
    # A scheme that takes products gets a matrix only on ideal devices, which need no scheme.
    natively = _MATRIX.serves(parts, request, crossbar.g_pos)
    if natively and not scheme.takes_products:
        before = None if request.is_cpu else crossbar.pulses.sum(0)
        native.program(native_state(crossbar, scheme.programming), request)
        if before is not None:  # the CUDA kernel keeps no tally
            sent = (crossbar.pulses.sum(0) - before).view(len(request), -1)
            count_row_cycles(crossbar, sent.amax(1).sum(), scheme.programming.reads)
    elif crossbar.memristor.ideal:
        place(crossbar, crossbar.weight() + request)
    else:
        _define(crossbar, scheme, request)


def write_products(crossbar: Layout, request: Products) -> None:
    """Checks a request that is a sum of outer products, and sends it."""
    like, (left, right, groups) = crossbar.g_pos, request
    terms = len(left)
    shapes = (terms, len(like) / groups), (terms, like[0].numel())
    if (left.shape, right.shape) != shapes or not terms:
        raise InputError(
            f"Products of shapes {tuple(left.shape)} and {tuple(right.shape)} do not add up to a "
            f"change of shape {tuple(like.shape)}."
        )
    left, right = left.detach().to(like), right.detach().to(like)
    if crossbar.symmetric:
        left, right = torch.cat([left, right]) / 2, torch.cat([right, left])
    request, scheme = Products(left, right, groups), crossbar.scheme
    scheme.expect_terms(len(left) // groups)
    arrays = [crossbar, *scheme.children()]  # with any fast array
    if _PRODUCTS.serves([scheme, *arrays, *(getattr(a, "memristor", a) for a in arrays)], like):
        finite = native.send_products(state_of(crossbar), request)
    elif finite := bool((left.sum() + right.sum()).isfinite()):
        _define(crossbar, scheme, request)
    if not finite:
        refuse_not_finite()


@torch.no_grad()
def _define(crossbar: Layout, scheme: Any, request: Tensor | Products) -> None:
    """Runs the scheme's Python definition, which is the general path."""
    scheme(request, write := Write(crossbar))
    write.finish()
