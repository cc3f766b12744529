"""Random models, with extreme numbers, give finite answers or clean errors."""

import json
from contextlib import suppress

import numpy as np
import pytest

from stochstab.environments.following import Anchor
from stochstab.equilibria import choose_equilibrium, list_equilibria, reproduction_number
from stochstab.errors import InvalidProblemError
from tests.core.equilibria.models import problem

NUMBERS = [0, 1, 1, 2, 2, -1, 0.5, 0.1, 3, 7, 1e-12, 1e12, 1e-300, 1e300, -1e200]


def expression(random, names, depth):
    kind = random.random()
    if depth == 0 or kind < 0.15:
        return str(random.choice([*names, *names, "a", "b", "1", "2", "x(t - 1)"]))
    left, right = (expression(random, names, depth - 1) for _ in range(2))
    if kind < 0.8:
        return f"({left} {random.choice(list('+---***/^'))} {right})"
    if kind < 0.85:
        return f"{random.choice(['min', 'max'])}({left}, {right})"
    return f"{random.choice(['exp', 'log', 'sqrt', 'sin', 'abs', 'sign', 'tanh'])}({left})"


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 300))]
)
def test_a_random_model(seed):
    random = np.random.default_rng(seed)
    names = list("xyz")[: random.integers(1, 4)]

    def numbers(keys):
        return {key: float(random.choice(NUMBERS)) for key in keys}

    setup = problem(
        {name: expression(random, names, random.integers(1, 4)) for name in names},
        numbers("ab"),
        [None, "endemic", "disease_free", {"near": numbers(names)}, {"near": numbers("x")}][
            random.integers(5)
        ],
        domain=str(random.choice(["real", "nonnegative"])),
        initial=numbers(names[: random.integers(4)]),
        infected=names[: random.integers(3)],
    )
    points = [item.state for item in list_equilibria(setup).items]
    json.dumps(reproduction_number(setup), allow_nan=False)
    with suppress(InvalidProblemError):
        points.append(choose_equilibrium(setup).state)
    assert np.isfinite([setup.model.residual(point, setup.parameters) for point in points]).all()
    with suppress(InvalidProblemError):
        axis = random.choice(NUMBERS, 3)
        saved = json.loads(json.dumps(Anchor.of(setup, [{0: axis}], "grid").as_json(), allow_nan=False))
        cells = np.column_stack([axis, np.full(3, setup.parameters[1])])
        points += [
            row for row in Anchor.from_json(setup, saved).locate(cells).states if not np.isnan(row).all()
        ]
    assert np.isfinite(points).all()
    near = getattr(setup.problem.equilibrium, "near", {})
    asks_for_negative = min(near.values(), default=0) < 0
    assert not setup.model.nonnegative or asks_for_negative or (np.array(points) >= 0).all()
