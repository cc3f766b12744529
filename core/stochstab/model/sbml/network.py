"""A model's reactions, as `noise.demographic` needs them.

A kinetic law v is extent in unit time. If one unit of extent is Ω events, a reaction happens Ω·v times in
unit time, and each moves a state by c/Ω, where c = conversion factor · stoichiometry / V, with no V for an
amount. The chemical Langevin noise is then c·√(v/Ω)·dw: `change` is c, and `rate` is v.

`change` holds numbers. Where a reaction's states share a compartment and a conversion factor, the rate
carries (c/c₀)², which is 1 as imported and keeps the noise right when they change or are overridden.
"""

from collections import defaultdict
from math import fsum, isfinite

from stochstab.errors import Notice, listing, quote
from stochstab.expressions.graph import Expr
from stochstab.expressions.syntax import canonical
from stochstab.model import equation as compiled
from stochstab.model.equation import Model
from stochstab.model.sbml.document import CLOCK, MOST_NAMED, Math, name, symbols
from stochstab.model.sbml.flow import Flow
from stochstab.model.sbml.formulas import number_text
from stochstab.model.sbml.reversibility import NoReactionsError, reversibility
from stochstab.model.sbml.translation import Translation
from stochstab.model.sbml.values import evaluate
from stochstab.schema.model import Reaction


def reactions_of(translation: Translation, model: Model, flow: Flow) -> tuple[dict[str, Reaction], list[str]]:
    """Return the reactions that change a state, and warnings."""
    network = _Network(translation, model)
    held = {key: network.held(key) for key in network.resolved}
    flags, warnings = reversibility(model, flow, network.resolved, held)
    reactions = {
        network.name(key): Reaction(
            rate=network.rate(key),
            change={model.states[i]: step for i, step in reaction.change.items()},
            reversible=flags[key],
        )
        for key, reaction in network.resolved.items()
    }
    if network.frozen:
        warnings.append(
            Notice(
                "sbml_noise_limited",
                "`change` in `reactions` holds numbers, so demographic noise does not follow overrides of "
                f"{listing(sorted(network.frozen), MOST_NAMED)}. Change those in the file, and import it "
                f"again.",
            )
        )
    ruled = [key for key, q in translation.quantities.items() if q.rate and q.kind == "species"]
    if reactions and ruled:
        warnings.append(
            Notice(
                "sbml_noise_limited",
                f"Rate rules, and no reactions, change {listing(ruled, MOST_NAMED)}, so demographic noise "
                "does not act on them directly.",
            )
        )
    return reactions, warnings


class _Network:
    """`resolved` has the reactions as graphs. `frozen` has the ids whose values `change` holds."""

    def __init__(self, translation: Translation, model: Model) -> None:
        self._translation, self._model = translation, model
        self._species = [translation.quantities[state] for state in translation.states]
        self._flows: dict[str, list[tuple[int, int, Math]]] = defaultdict(list)
        for i, species in enumerate(self._species):
            for sign, stoichiometry, reaction in species.flows:
                self._flows[reaction].append((i, sign, stoichiometry))
        scales = list({key for s in self._species if s.flows for key in (s.volume, s.conversion) if key})
        formulas = [math for flows in self._flows.values() for *_, math in flows]
        values = evaluate(translation, [*map(name, scales), *formulas])
        self._scales = dict(zip(scales, values, strict=False))
        self._stoichiometries = dict(zip(map(id, formulas), values[len(scales) :], strict=True))
        self.frozen: set[str] = set()
        changes = {key: self._change(key) for key in translation.quantities if key in self._flows}
        self.resolved = {
            key: compiled.Reaction(self._graph(key), change, translation.quantities[key].reversible, "")
            for key, change in changes.items()
            if change
        }

    def name(self, identifier: str) -> str:
        return self._translation.name(("value", identifier))

    def rate(self, identifier: str) -> str:
        """Return the text of a reaction's rate, which names the definition of its law."""
        shared = {
            (self._species[i].conversion, self._species[i].volume) for i in self.resolved[identifier].change
        }
        text = self.name(identifier)
        if len(shared) > 1:
            self._freeze(identifier, {key for pair in shared for key in pair if key})
            return text
        for operator, key in zip("*/", shared.pop(), strict=True):
            if key and self._scales[key] == 1:
                text += f"{operator}{self.name(key)}^2"
            elif key:
                text += f"{operator}({self.name(key)}/{number_text(self._scales[key]).text})^2"
        return text

    def held(self, identifier: str) -> set[Expr]:
        """Return the graphs of the boundary species that a reaction takes or makes."""
        names = (canonical(self.name(key)) for key in self._translation.quantities[identifier].held)
        return {self._model.names[key] for key in names if key in self._model.names}

    def _graph(self, identifier: str) -> Expr:
        return self._model.names[canonical(self.name(identifier))]

    def _change(self, identifier: str) -> dict[int, float]:
        steps = defaultdict(list)
        for i, sign, stoichiometry in self._flows[identifier]:
            self._freeze(identifier, symbols(stoichiometry))
            steps[i].append(sign * self._stoichiometries[id(stoichiometry)])
        change = {}
        for i, parts in steps.items():
            species = self._species[i]
            factor, size = (self._scales[key] if key else 1.0 for key in (species.conversion, species.volume))
            if not (size and factor and all(isfinite(part * factor / size) for part in parts)):
                raise NoReactionsError(f"{quote(identifier)} changes a species by 0 or by no finite amount.")
            if net := fsum(parts):
                change[i] = net * factor / size
        return change

    def _freeze(self, reaction: str, read: set[str]) -> None:
        if varying := sorted(key for key in read if self._translation.varies(key)):
            cause = "the time" if varying[0] == CLOCK else f"{quote(varying[0])}, which changes"
            raise NoReactionsError(
                f"what one event of {quote(reaction)} adds depends on {cause}, and `change` holds numbers."
            )
        self.frozen |= read & self._translation.quantities.keys()
