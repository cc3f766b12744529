"""Which imported reactions run both ways.

SBML's `reversible` has no effect on the equations, so files often have it wrong, and level 2 makes it true by
default. The form of the law decides where it can. The attribute settles the rest, unless the rate belies it.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from itertools import compress
from math import prod

from stochstab.errors import Notice, listing, quote
from stochstab.expressions.graph import ONE, Expr, walk
from stochstab.expressions.terms import TooManyTermsError, is_fixed
from stochstab.model.equation import Model, Reaction
from stochstab.model.noise.demographic import READ_UNAIDED
from stochstab.model.noise.directions import Form, RateLaw
from stochstab.model.noise.signs import as_product, as_terms
from stochstab.model.sbml.document import MOST_NAMED
from stochstab.model.sbml.flow import Flow

_OVERRULED = (
    "The file calls {} irreversible, but each law is a forward rate less a backward one, so `reversible` is "
    "true and demographic noise has both directions."
)
_TRUSTED = (
    "Demographic noise takes {} to run one way, as the file says, though each law holds a difference. If "
    "that is a net rate, write it as two reactions."
)
_UNDECIDED = (
    "The laws of {} do not show whether they run both ways, or at what rates, so `noise.demographic` will "
    "ask for their `reversible` to be set, or for each to be written as two reactions."
)


class NoReactionsError(Exception):
    """The reactions cannot give the right noise. The message says why."""


def reversibility(
    model: Model, flow: Flow, reactions: Mapping[str, Reaction], held: Mapping[str, set[Expr]]
) -> tuple[dict[str, bool | None], list[str]]:
    """Return each reaction's `reversible`, and warnings.

    The reactions come with the file's attribute. `held` has the boundary species that each takes or makes.
    """
    _require_positive_coefficients(flow, reactions)
    every = list(reactions.values())
    laws = {key: RateLaw(model, reaction, every) for key, reaction in reactions.items()}
    verdicts = {key: _verdict(laws[key], reactions[key], held[key]) for key in reactions}
    # A rate that is taken to run one way must not turn negative, as it may if it or a state has a sign.
    watched = [
        key
        for key, (flag, _) in verdicts.items()
        if flag is False and (laws[key].has_sign or not model.nonnegative)
    ]
    for key in compress(watched, flow.turn_negative([reactions[key].rate for key in watched])):
        if laws[key].directions.form is Form.PLAIN:
            raise NoReactionsError(f"the law of {quote(key)} turns negative, and shows no way back.")
        verdicts[key] = _undecided(laws[key])
    concerned = defaultdict(list)
    for key, (_, warning) in verdicts.items():
        concerned[warning].append(key)
    warnings: list[str] = [
        Notice("sbml_reversibility", text.format(listing(keys, MOST_NAMED)))
        for text, keys in concerned.items()
        if text
    ]
    return {key: flag for key, (flag, _) in verdicts.items()}, warnings


def _verdict(law: RateLaw, reaction: Reaction, held: set[Expr]) -> tuple[bool | None, str]:
    form, declared = law.directions.form, reaction.reversible
    if form is Form.TWO_WAY:
        return True, _OVERRULED if declared is False else ""
    if form <= Form.ONE_WAY:
        # With a minus sign in front, the rate of events is not the law but its size, which None gives.
        return False if law.directions.events is reaction.rate else None, ""
    may_be_either = form in (Form.GAP, Form.NET_FACTOR)
    is_exchange = may_be_either and not held.isdisjoint(walk([reaction.rate]))
    if (may_be_either and declared) or (is_exchange and declared is None):
        return True, ""
    if declared is False and not is_exchange and not law.is_unopposed:
        return False, _TRUSTED
    return _undecided(law)


def _undecided(law: RateLaw) -> tuple[bool | None, str]:
    """Return the `reversible` with which demographic noise refuses a law by name."""
    return True if law.directions.form in READ_UNAIDED else None, _UNDECIDED


def _require_positive_coefficients(flow: Flow, reactions: Mapping[str, Reaction]) -> None:
    """A negative parameter can hide a direction, as in k₁·A + k₂·B, where no form shows it."""
    coefficients: dict[Expr, str] = {}
    for key, reaction in reactions.items():
        with suppress(TooManyTermsError):
            whole = as_product(reaction.rate)
            sums = [f for f in whole.above if f.op in ("add", "sub") and not is_fixed(f)]
            terms = [term for node in sums for side in as_terms(node) for term in side]
            for term in terms if whole.is_negated else [whole, *terms]:
                coefficients[prod(filter(is_fixed, (*term.above, *term.below)), start=ONE)] = key
    for key in compress(coefficients.values(), flow.at_start(list(coefficients)) < 0):
        raise NoReactionsError(
            f"a coefficient in the law of {quote(key)} is negative, which hides its direction. Write the "
            "minus sign in the law."
        )
