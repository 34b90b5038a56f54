"""Hands the loop in training.py to a network's own kernel, where that does the same."""

from collections.abc import Mapping

from torch import Tensor

from memtorch_eqprop._errors import NotFiniteError
from memtorch_eqprop.crossbar.array import parts_of
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.learning.losses import Loss, squared_error
from memtorch_eqprop.learning.rule import Rule
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.ops.torch_internals import has_gradient_hooks
from memtorch_eqprop.ops.training import Course, Outcome


def train(
    rule: Rule,
    input: Tensor,
    target: Tensor,
    batch_size: int,
    rates: Mapping[Tensor, float] | None,
    loss: Loss,
    start: Tensor | None,
    shared: bool,
) -> Outcome | None:
    """Trains by the network's kernel, or returns None if the general loop must run."""
    network, parameters = rule.network, list(rule.parameters())
    layers = {name: m for name, m in network.named_modules() if isinstance(m, MemristiveModule)}
    arrays = [layer.crossbar for layer in layers.values()]
    rated = [
        [(rates or {}).get(p, 0) * p.requires_grad for p in a.parameters()] for a in layers.values()
    ]
    uses = {
        "optimizers other than plain SGD": rates is None,
        "losses other than the squared error": loss is not squared_error,
        "minibatches that several processes share": shared,
        "different rates for a weight and its bias": any(len({*own}) > 1 for own in rated),
        "pulse trains beside controllers": len({c.takes_products for c in arrays}) > 1,
        "layers that share their weights": len(parameters) < sum(map(len, rated))
        or len(set(arrays)) < len(arrays),
        "hooks on a gradient": any(map(has_gradient_hooks, parameters)),
        "start states": start is not None,
    }
    kernel, parts = network.training_kernel, [*parts_of(rule), network.solver]
    if not (len(input) and kernel.serves(parts, parameters[0], uses=filter(uses.get, uses))):
        return None

    nudges, max_gain, solver = rule.plan(-(-len(input) // batch_size))
    data, each = (input, target.to(parameters[0].dtype)), [min(own) for own in rated]
    course = Course(*data, batch_size, each, nudges, max_gain, start)
    for number, crossbar in enumerate(arrays):
        if crossbar.takes_products and each[number]:  # a held input gives one product for a sample
            crossbar.scheme.expect_terms(min(batch_size, len(input)) * (2 if number else 1))
    try:
        done: Outcome = network.train_natively(course, solver)
    finally:
        for layer in layers.values():
            layer.refresh()
    phases = course.phases * len(input)
    counters.count_phases(network.wiring(), phases, done.steps.sum(), learning=True)
    rule.count_requests(len(input))
    if done.failed >= 0:
        raise NotFiniteError(
            f"Layer '{list(layers)[done.failed]}' asked for a change of NaN or infinity, which was "
            "not sent. Check the inputs, or lower the learning rate, the nudge or step_size."
        )
    network.coarsened(network.solver).report(done.residual[0])
    rule.report(done.residual, network.coarsened(solver))
    return done
