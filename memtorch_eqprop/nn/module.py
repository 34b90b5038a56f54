"""The link between a crossbar and torch's optimizers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._settings import number
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.products import Noted
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import as_tensor, takes_arrays
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.reading import check_weight, checked, with_gradient_to
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.torch_internals import backward_pass, own_parameters, transforming
from memtorch_eqprop.ops.transforms import plain

_AS_IT_IS = nullcontext()
HEADROOM = 1.25  # for devices whose range is less than nominal
COMPUTED_WEIGHT = (
    "A memristive layer's weight is what its devices hold, so it cannot be pruned, normalised or "
    "parametrized. Do that to the digital model, make it permanent (prune.remove or "
    "remove_parametrizations), and then convert. To leave out synapses, give MemristiveLinear a "
    "mask."
)


def usual_max_weight(inputs: int) -> float:
    """Returns eight times the largest of torch's initial weights, which leaves them room to
    learn.
    """
    return 8 / math.sqrt(inputs)


@contextmanager
def naming(layer: str) -> Iterator[None]:
    """Puts the layer's name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        error.args = (f"Layer '{layer}': {error}",)
        raise


@has_kernel
class MemristiveModule(Configured):
    """A module whose `weight` is only a request: its output depends on `crossbar` alone.

    An optimizer changes `weight`, `write` sends that change to the crossbar, and `weight` then
    shows what the devices hold.

    Attributes:
        headroom: Unless it is None, the range widens to this times the largest weight when digital
            weights that do not fit are loaded. It is None if the user has chosen `max_weight`.
    """

    headroom: float | None = None
    _weight: nn.Parameter

    def __init__(self, crossbar: Crossbar) -> None:
        super().__init__()
        self.weight = nn.Parameter(crossbar.baseline.clone())
        self.crossbar = crossbar
        self.register_load_state_dict_post_hook(_after_loading)

    def read(self) -> Tensor:
        """Returns the weights as a read of the crossbar finds them. The gradient goes to
        `weight`.
        """
        crossbar, parameter = self.crossbar, self.weight
        if torch.compiler.is_compiling():
            sensed = crossbar.sensed()
            weight = checked(sensed, parameter.detach(), crossbar.baseline, crossbar.seed)
        else:
            weight, same = crossbar.sensed_beside(parameter.detach())
            if not same:
                self.report_unsent()
        weight = with_gradient_to(parameter, weight)
        if crossbar.takes_products and not torch.compiler.is_compiling():
            weight.layer = self  # type: ignore[attr-defined]  # by which a rule finds the ledger
        return weight

    @property
    def rate_unit(self) -> float:
        """The factor that converts an ordinary learning rate of SGD to the unit of these
        weights.
        """
        return 1.0

    def check_rate(self, rate: float) -> None:
        """Warns if a learning rate is implausible for the unit of these weights."""

    def report_unsent(self) -> None:
        """Warns if `weight` has been changed since the last write."""
        check_weight(self.weight, self.crossbar.baseline, self.crossbar.seed)

    def write(self) -> None:
        """Sends what has changed in `weight` to the crossbar, as one write."""
        self.crossbar.follow(self.weight.detach())

    def set_weight(self, weight: Tensor) -> None:
        """Writes these weights by program-and-verify."""
        self.crossbar.set_weight(weight)
        self.refresh()

    @takes_arrays
    def start_over(self, weight: Tensor) -> None:
        """Forgets the devices' use so far, and writes these weights at a gain where they just
        fit.
        """
        self.crossbar.start_over(weight, HEADROOM * float(weight.detach().abs().max()))
        self.refresh()

    @torch.no_grad()
    def copy_from(self, trained: "MemristiveModule") -> None:
        """Starts over with another layer's weights, and takes its bias."""
        for name, parameter in self.named_parameters():
            parameter.copy_(trained.get_parameter(name))
        self.start_over(trained.crossbar.weight())

    def refresh(self) -> None:
        """Makes `weight` show what the devices hold, dropping any unsent change."""
        self.crossbar.show(self.weight.detach())

    def _make_room(self) -> None:
        if self.headroom and not self.weight.is_meta:
            largest = float(self.weight.detach().abs().max())
            if self.crossbar.max_weight < largest < math.inf:
                self.crossbar.rescale(self.headroom * largest)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A digital layer's state has a weight but no crossbar. That weight is written to ours."""
        inner = f"{prefix}crossbar."
        digital = f"{prefix}weight" in state and not any(key.startswith(inner) for key in state)
        if self.crossbar.g_pos.is_meta and not (self.weight.is_meta or digital):
            self.crossbar.to_empty(device=self.weight.device).begin(0)  # the state will fill it
        super()._load_from_state_dict(state, prefix, *rest)
        if not digital:
            return
        if self.crossbar.g_pos.is_meta and not self.weight.is_meta:  # after assign=True
            self.crossbar.to_empty(device=self.weight.device)
            self.crossbar.renew(torch.zeros_like(self.weight))
        self._make_room()
        self.set_weight(self.weight.detach())
        state.update(self.crossbar.state_dict(prefix=inner))

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Pruning and the older weight norms register parameters under these names."""
        if name in ("weight_orig", "weight_g"):
            if "weight" not in own_parameters(self):  # weight_norm has removed it already
                own_parameters(self)["weight"] = self._weight
            raise InputError(COMPUTED_WEIGHT)
        super().register_parameter(name, param)
        if name == "weight":
            vars(self)["_weight"] = param

    def __delattr__(self, name: str) -> None:
        """A parametrization removes the parameter, and may have changed its values by then."""
        if name == "weight":
            self.weight.data = self.crossbar.baseline.clone()
            raise InputError(COMPUTED_WEIGHT)
        super().__delattr__(name)


class MemristiveLayer(MemristiveModule):
    """What the linear and convolutional layers share: a digital bias, and how they start."""

    adjustable: ClassVar = {"init_scale": number(0, 1_000_000)}
    bias: nn.Parameter | None
    init_scale: float

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Makes this a new layer: new weights and biases, on new devices that have had no pulse."""
        bound = self.init_scale * (1 / math.sqrt(self.weight[0].numel()))
        for parameter in (self.weight, self.bias):
            if parameter is not None:
                parameter.uniform_(-bound, bound)
        self._make_room()
        self.crossbar.renew(self.weight.detach())
        self.refresh()

    def forward(self, input: Tensor) -> Tensor:
        """Returns the layer's output, computed with the weights that the devices hold."""
        input, crossbar = self._taken(input), self.crossbar
        if crossbar.takes_products and not transforming():
            return self._forward_for_trains(input)
        return self._counted(input, self._apply_weight(input, False))

    def product(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Returns the layer's output for a weight that has already been read."""
        raise NotImplementedError

    def products(self, gradient: Tensor, input: Tensor) -> Products:
        """Returns the weight's gradient as outer products, given the output's gradient."""
        raise NotImplementedError

    def _apply_weight(self, input: Tensor, detached: bool) -> Tensor:
        with replayable(self, input) if self.crossbar.acts_on_signals else _AS_IT_IS:
            weight = self.read()
            return self.product(input, weight.detach() if detached else weight, self.bias)

    @torch.compiler.disable
    def _forward_for_trains(self, input: Tensor) -> Tensor:
        def note(gradient: Tensor, input: Tensor) -> Products:
            self.crossbar.ledger.note(products := self.products(gradient, input), self.weight)
            return products

        output = self._apply_weight(input, True)
        if self.weight.requires_grad and torch.is_grad_enabled() and output.numel():
            output = Noted.apply(output, self.weight, input, note)
        return self._counted(input, output)

    def _counted(self, input: Tensor, output: Tensor, width: int = 0) -> Tensor:
        """Counts the reads behind `output`, and returns it.

        Each read gave `width` values, or by default one for each of the layer's outputs. The reads
        count as learning if a gradient comes back.
        """
        if torch.compiler.is_exporting() or torch.jit.is_tracing() or output.is_meta:
            return output
        crossbar, compiling = self.crossbar, torch.compiler.is_compiling()
        whole = plain(output) if not compiling and transforming() else output
        vectors = whole.numel() // (width or self.weight.shape[0])
        vectors *= 1 if compiling else _replicas()
        backward, terms = vectors * input.requires_grad, vectors * self.weight.requires_grad

        def count(_: Tensor | None = None) -> None:
            counters.count_reads(crossbar, vectors, backward, learning=True)
            counters.count_products(crossbar, terms)

        if not output.requires_grad:  # a frozen first layer is still read in training
            learning = self.training and torch.is_grad_enabled()
            learning = learning and (compiling or backward_pass() < 0)
            counters.count_reads(crossbar, vectors, learning=learning)
        elif compiling or transforming():
            count()
        else:  # the hook of a view would be lost to an operation in place
            (output if output._base is None else output._base).register_hook(count)
        return output

    def _taken(self, input: Any) -> Tensor:
        """Returns the input as a tensor. As in torch, a given tensor must have the layer's
        dtype.
        """
        return input if isinstance(input, Tensor) else as_tensor("The input", input).to(self.weight)


def _replicas() -> int:
    """Returns how many processes train under DistributedDataParallel, or else 1.

    Each process counts the reads of all, and assumes that their batches are as large as its own.
    """
    wrapper = getattr(DistributedDataParallel, "_active_ddp_module", None)
    return 1 if wrapper is None or not wrapper.training else wrapper.process_group.size()


def _after_loading(module: MemristiveModule, _: Any) -> None:
    # Weights stored on another memristor have just been written anew, to somewhat different values.
    weight, baseline = module.weight, module.crossbar.baseline
    if not (weight.is_meta or baseline.is_meta) and torch.equal(weight, baseline):
        module.refresh()
