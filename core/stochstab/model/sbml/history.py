"""The past that a delay reads before time 0, where SBML's initial assignments and rules hold at all t ≤ 0."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from stochstab.errors import InvalidProblemError, Notice, quote
from stochstab.model.sbml.document import CLOCK, Math, dependents, name, symbols
from stochstab.model.sbml.formulas import Text, UnsupportedError, Writer, number_text
from stochstab.model.sbml.translation import Key, Translation
from stochstab.model.sbml.values import evaluate


def states_with_history(translation: Translation, needed: Sequence[Key]) -> list[str]:
    """Return the states that a delay reads and whose past depends on time. Refuse any other such past."""
    quantities, functions = translation.quantities, translation.functions
    timed = dependents([CLOCK], quantities, functions, past=True)
    delaying = dependents(["<delay>"], {}, functions)
    found = set()
    for aspect, identifier in needed if timed & quantities.keys() else ():
        quantity = translation.source(identifier)
        is_rate = aspect.endswith("rate")
        formulas = [quantity.rate, *(m for _, m, _ in quantity.flows)] if is_rate else [quantity.past]
        at_start = aspect.startswith("start") or not translation.varies(identifier)
        read = list(_delayed(formulas, delaying) - quantity.local.keys())
        seen = set(read)
        for key in read:
            if key not in timed or key not in quantities:
                continue
            source = quantities[key]
            if at_start or not (source.rule or source.is_state):
                raise InvalidProblemError(
                    f"A delay in the formula for {quote(identifier)} reads {quote(key)} before time 0, where "
                    "it depends on time. Only a state can have such a history, and only the equations can "
                    "read it. Write the delayed value out."
                )
            if source.rule:
                more = symbols(source.rule, source.local) - seen
                seen |= more
                read += more
            else:
                found.add(key)
    return [state for state in translation.states if state in found]


def history_warnings(translation: Translation, needed: Sequence[Key]) -> list[str]:
    """Return a warning with the request field that gives a simulation the model's history, if it has one."""
    states = states_with_history(translation, needed)
    if not states:
        return []
    timed = dependents([CLOCK], translation.quantities, translation.functions, past=True)
    past, history = _Past(translation, Writer(translation.functions), timed), {}
    for state in states:
        try:
            history[translation.name(("value", state))] = past.value(state, local=False).text
        except UnsupportedError as reason:
            raise InvalidProblemError(f"The history of {quote(state)} {reason}") from None
        except RecursionError:
            raise InvalidProblemError(
                f"The history of {quote(state)} nests too deeply. Write it out."
            ) from None
    return [
        Notice(
            "sbml_history",
            "The model's past depends on time, which a model object cannot hold. Verdicts do not depend on "
            "it, but a simulation starts from a constant past unless its request has "
            f'"history": {json.dumps(history)}',
        )
    ]


def _delayed(formulas: Sequence[Math | None], delaying: set[str]) -> set[str]:
    """Return the symbols that formulas delay, or hand to a function that holds a delay."""
    nodes = [node for math in formulas if math for node in math.nodes()]
    arguments = [arg for node in nodes if node.op == "delay" for arg in node.args[:1]]
    arguments += [
        arg for node in nodes if node.op == "call" and f"{node.text}()" in delaying for arg in node.args
    ]
    return {symbol for argument in arguments for symbol in symbols(argument)}


@dataclass(frozen=True)
class _Past:
    """The symbols of a formula before time 0. What is constant there is a number, as it is in `initial`."""

    translation: Translation
    writer: Writer
    timed: set[str]
    own: dict[str, str] = field(default_factory=dict)
    known: dict[str, Text] = field(default_factory=dict)

    def value(self, identifier: str, /, *, local: bool) -> Text:
        identifier = self.own.get(identifier, identifier) if local else identifier
        if identifier not in self.known:
            if identifier in self.timed and (math := self.translation.quantities[identifier].past):
                names = replace(self, own=self.translation.locals.get(identifier, {}))
                self.known[identifier] = self.writer.write(math, names)
            else:
                self.known[identifier] = number_text(evaluate(self.translation, [name(identifier)])[0])
        return replace(self.known[identifier], identifier=identifier)

    def time(self) -> Text:
        return Text("t", varies=True)

    def rate(self, identifier: str, /) -> Text:
        raise UnsupportedError(f"takes rateOf {quote(identifier)}. Write it out.")

    def delayed(self, expression: Text, lag: Text, /) -> Text:
        if expression.varies:
            raise UnsupportedError("holds a delay. Write the delayed value out.")
        return expression
