"""A paper's own condition in the model's parameters, where the catalogue has one."""

from stochstab.certificates.criteria.criterion import Certificate, Criterion, Finding, Question
from stochstab.linear.system import LinearSystem
from stochstab.model.setup import Setup
from stochstab.schema.problem import Label

# The closed forms are short, so a relative margin above this is more than their rounding.
_ROUNDING = 1e-12


class ClosedForm(Criterion):
    """Jumps enter through δ = (σ² + λγ²)/2, since the second moment cannot tell them from white noise."""

    name = "closed_form"

    def why_not_applicable(self, setup: Setup, system: LinearSystem) -> str | None:
        if setup.entry is None or setup.entry.closed_form is None:
            return "No condition in closed form is known for this model."
        if setup.model.invaders:
            return "The closed form is about all the states, and not the invaders alone."
        return (
            "The closed form covers only noise that stays within a state."
            if system.coupling_channels
            else None
        )

    def decide(self, question: Question, hint: Certificate | None = None) -> Finding:
        entry, model = question.setup.entry, question.setup.model
        assert entry is not None
        assert entry.closed_form is not None
        values = dict(zip(model.parameters, question.parameters.T, strict=True))
        label: Label = "endemic" if question.states[:, model.infected].any() else "disease_free"
        margin = entry.closed_form(values, label, (question.system.diagonal_intensity + question.added) / 2)
        return Finding(margin > _ROUNDING, margin)
