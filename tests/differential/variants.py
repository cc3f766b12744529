"""Other ways to write one request, which must not change its answer. Nothing here imports the product."""

import copy
import re
from dataclasses import dataclass

from tests.differential.models import between, one_of


@dataclass(frozen=True)
class Variant:
    """A request whose states are `unit` times those of the original, and whose times are `tick` times its."""

    name: str
    request: dict
    unit: float = 1.0
    tick: float = 1.0


def rewritten(model, change):
    """Return a request's model with `change` applied to each equation."""
    return model | {"equations": {x: change(text) for x, text in model["equations"].items()}}


def reordered(rng, request):
    equations = request["model"]["equations"]
    order = [list(equations)[i] for i in rng.permutation(len(equations))]
    model = request["model"] | {"equations": {x: equations[x] for x in order}}
    return Variant("another order of states", request | {"model": model})


def respelled(rng, request):
    """Write each comparison with `piecewise`, each square as a product, and each equation as a definition."""

    def respell(text):
        text = re.sub(r"\((\w+) > (\w+)\)", r"piecewise(0, \2 >= \1, 1)", text)
        return re.sub(r"\b(\w+)\^2", r"(\1*\1)", text)

    model = rewritten(request["model"], respell)
    model["definitions"] = {f"minus_{x}": f"-({text})" for x, text in model["equations"].items()}
    model["equations"] = {x: f"0 - minus_{x}" for x in model["equations"]}
    return Variant("another spelling", request | {"model": model})


def in_other_units(rng, request):
    unit, tick = one_of(rng, 1e-6, 1e-3, 1e3, 1e6), one_of(rng, 1 / 365, 24.0, 86400.0)
    states = "|".join(request["model"]["equations"])

    def convert(text):
        text = re.sub(rf"\b({states})\b(\(t - tau\))?", r"(\1\2/unit)", text)
        text = re.sub(r"\bt\b(?! - tau)", "(t/tick)", text).replace("t - tau", "t - tau*tick")
        return f"unit/tick*({text})"

    model = rewritten(request["model"], convert)
    model["parameters"] = model["parameters"] | {"unit": unit, "tick": tick}
    initial = {x: value * unit for x, value in request["initial"].items()}
    changed = {"model": model, "initial": initial, "t_end": request["t_end"] * tick}
    return Variant("other units", request | changed, unit, tick)


def with_other_outputs(rng, request):
    """Every number of points here is a divisor or a multiple of the default 100 intervals."""
    return Variant("other output points", request | {"output_points": one_of(rng, 2, 3, 5, 11, 501)})


def with_other_scheme(rng, request):
    return Variant("another scheme", request | {"scheme": "implicit_splitting"})


def with_other_accuracy(rng, request):
    return Variant("another accuracy", request | {"accuracy": between(rng, 1e-3, 5e-2)})


def shifted(request, time, states):
    """Return the request that carries on from `states` at `time`. The model may have no lag."""
    model = rewritten(copy.deepcopy(request["model"]), lambda text: re.sub(r"\bt\b", "(t + shift)", text))
    model["parameters"]["shift"] = time
    return request | {"model": model, "initial": states, "t_end": request["t_end"] - time}


OF_ANY_REQUEST = (reordered, with_other_outputs, with_other_accuracy)
WITHOUT_NOISE = (*OF_ANY_REQUEST, respelled, in_other_units, with_other_scheme)
