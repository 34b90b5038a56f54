from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop.data import PatternData
from memtorch_eqprop.networks import PiecewiseNetwork, Solver, find_equilibria
from memtorch_eqprop.tasks.equilibria import census, neighbours


def listed(weight, input):
    found = find_equilibria(torch.tensor(weight).double(), torch.tensor([input]).double())
    states = [tuple(round(x, 6) for x in state) for state in found.state.tolist()]
    return sorted(zip(states, *(flag.tolist() for flag in found[2:]), strict=True))


def test_cases_solved_on_paper():
    """Each entry is the state, and whether it is stable, on a boundary and singular."""
    assert listed([[0.5]], [0.25]) == [((0.5,), True, False, False)]
    assert listed([[0.5]], [0.5]) == [((1,), True, True, False)]
    assert listed([[2]], [-1]) == [((-3,), True, False, False), ((1,), False, True, False)]
    assert listed([[0, 2], [2, 0]], [0, 0]) == [
        ((-2, -2), True, False, False),
        ((0, 0), False, False, False),
        ((2, 2), True, False, False),
    ]
    assert listed([[2, -3], [3, 2]], [0, 0]) == [((0, 0), False, False, False)]  # a limit cycle
    assert len(listed((2 * torch.eye(4)).tolist(), [0] * 4)) == 3**4


def test_singular_regions():
    assert listed([[1]], [0]) == [((0,), False, False, True)]  # all of [-1, 1]
    assert listed([[1]], [0.5]) == [((1.5,), True, False, False)]
    # The line x0 - 4 x1 = 4.9 only just cuts a corner of the square, far from its shortest point.
    (state, *_), *_ = [e for e in listed([[0, 4], [0, 1]], [4.9, 0]) if e[3] and abs(e[0][0]) <= 1]
    assert state[0] - 4 * state[1] == pytest.approx(4.9, abs=1e-5) and abs(state[1]) <= 1


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_it_finds_what_one_solve_per_region_finds(seed, size):
    torch.manual_seed(seed)
    weight, input = 1.5 * torch.randn(size, size).double(), torch.randn(2, size).double()
    found = find_equilibria(weight, input)
    for row, current in enumerate(input):
        wanted = []
        for signs in torch.tensor(list(product((-1, 0, 1), repeat=size))).double():
            matrix = torch.eye(size) - weight * (signs == 0)
            x = torch.linalg.solve(matrix, weight @ signs + current)
            if (x.sign() * (x.abs() > 1)).equal(signs):
                wanted.append(x.tolist())
        got = sorted(found.state[found.input == row].tolist())
        torch.testing.assert_close(torch.tensor(got), torch.tensor(sorted(wanted)))
    assert len(found.state) % 2 == 0  # an odd number for each input, by degree theory


def test_simulation_from_many_starts_ends_in_exactly_the_stable_equilibria():
    solver = Solver("euler", steps=50_000, tolerance=1e-5, step_size=0.1)
    network = PiecewiseNetwork(8, init_scale=9, max_weight=4, solver=solver)
    input = 0.2 * torch.randn(1, 8)
    found = network.equilibria(input)
    ends = network.relax(input.expand(3000, -1), start=[3 * torch.randn(3000, 8)]).states[0]
    distance = torch.cdist(ends.double(), found.state[found.stable])
    assert distance.amin(1).max() < 1e-3 and distance.amin(0).max() < 1e-3
    assert 2 < found.stable.sum() < len(found.stable)


def test_limits_and_bad_arguments():
    for weight, input, message in (
        (torch.eye(17), torch.zeros(1, 17), "at most 16 cells"),
        (torch.eye(16), torch.zeros(5000, 16), "at most 2,323 inputs"),
        (torch.eye(2) / 0, torch.zeros(1, 2), "NaN"),
        (torch.eye(2), torch.zeros(2), r"shape \(batch, 2\)"),
    ):
        with pytest.raises(ValueError, match=message):
            find_equilibria(weight, input)


def test_the_inputs_are_the_papers_and_the_verdicts_its_definitions():
    patterns = PatternData("ten-cell").patterns.flatten(1)
    counts = [neighbours(patterns, d)[1].sum(1).bincount().tolist() for d in (1, 2)]
    assert counts == [[0, 46, 2], [0, 179, 22]]

    network, pattern = PiecewiseNetwork(4, memristor="ideal"), torch.ones(1, 4)
    for weight, bias, verdicts in ((0, 3, [4, 0, 0]), (2, 0, [0, 4, 0]), (0, 0, [0, 0, 4])):
        network.layer.set_weight(torch.full((4, 4), float(weight)))
        network.layer.bias.data.fill_(bias)
        assert census(network, pattern, 1).tolist() == [verdicts, [0, 0, 0]]
