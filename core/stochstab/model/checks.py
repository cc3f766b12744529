"""What a model's text must satisfy before any of it is parsed: its size, and its names."""

from collections.abc import Iterable, Mapping, Sequence

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote
from stochstab.expressions.syntax import canonical, is_name
from stochstab.model.indices import Expanded
from stochstab.model.names import Written
from stochstab.model.reactions import field_of_states
from stochstab.runtime import enforce
from stochstab.schema.model import KernelSpec, ModelSpec
from stochstab.schema.problem import Problem


def kernel_numbers(kernel: KernelSpec) -> Iterable[tuple[tuple[str | int, ...], str | float]]:
    """Return each number of a kernel, after its path within the kernel."""
    for name, value in kernel:
        if isinstance(value, list):
            yield from (((name, i), item) for i, item in enumerate(value))
        elif name != "kind":
            yield (name,), value


def check_size(spec: ModelSpec, parameters: Sequence[str], problem: Problem) -> None:
    """Refuse a model that is past the limits."""
    channels = problem.noise.channels
    names = len(parameters) + len(spec.definitions) + len(spec.reactions) + len(spec.events)
    enforce("max_names", names, "/model", "Remove the unused ones.")
    enforce("max_channels", len(channels), "/noise/channels", "Merge channels that act alike.")
    enforce("max_lags", len(spec.delays), "/model/delays", "Use fewer kernels.")
    groups = [spec.equations, spec.definitions, spec.new_infections, *(c.coefficients for c in channels)]
    groups += [group for regime in problem.regimes.values() for group in (regime.parameters, regime.to)]
    groups += [group for event in spec.events.values() for group in (event.set, event.at_trigger)]
    texts = [text for group in groups for text in group.values()]
    texts += [text for c in channels for text in (c.rate, c.size) if isinstance(text, str)]
    texts += [text for reaction in spec.reactions.values() for text in (reaction.rate, *reaction.change)]
    texts += [
        text for kernel in {**spec.delays, **problem.delays}.values() for _, text in kernel_numbers(kernel)
    ]
    for event in spec.events.values():
        times = event.at if isinstance(event.at, list) else [event.at]
        texts += filter(None, (*times, event.every, event.until, event.when, event.delay, event.priority))
    length = sum(len(str(text)) for text in texts if not isinstance(text, Written))
    enforce("max_model_length", length, "/model", "Write repeated parts once, in `definitions`.")


def check_names(
    spec: ModelSpec, states: Sequence[str], parameters: Sequence[str], delays: Mapping[str, KernelSpec]
) -> None:
    """Refuse a name that no expression could refer to, or that has two meanings."""
    taken: dict[str, str] = {}
    has_entries = isinstance(spec, Expanded)
    groups = {
        field_of_states(spec): states,
        "definitions": spec.definitions,
        "parameters": parameters,
    }
    for group, names in groups.items():
        for name in names:
            own = group != "parameters" or name in spec.parameters
            pointer = pointer_to(*["model"] * own, group, *[name] * (group not in ("reactions", "events")))
            _check_name(name, pointer, has_entries)
            if canonical(name) in taken:
                detail = f"{quote(name)} is already a name in `{taken[canonical(name)]}`. Rename one of them."
                raise InvalidProblemError(detail, pointer)
            taken[canonical(name)] = group
    for event, written in spec.events.items():
        local: dict[str, str] = {}
        for group in ("draws", "at_trigger"):
            for name in getattr(written, group):
                _check_name(name, pointer := pointer_to("model", "events", event, group, name), has_entries)
                if other := taken.get(canonical(name)) or local.get(canonical(name)):
                    detail = f"{quote(name)} is already a name in `{other}`. Rename one of them."
                    raise InvalidProblemError(detail, pointer)
                local[canonical(name)] = group
    for name in spec.delays:
        _check_name(name, pointer_to("model", "delays", name), has_entries)
    if len({canonical(name) for name in spec.delays}) < len(spec.delays):
        raise InvalidProblemError("Two kernels have the same name. Rename one of them.", "/model/delays")
    for name in delays:
        if name not in spec.delays:
            detail = f"The model has no kernel {quote(name)}. Its kernels are: {listing(spec.delays)}."
            raise InvalidProblemError(detail, pointer_to("delays", name))


def _check_name(name: str, pointer: str, has_entries: bool) -> None:
    if not is_name(name.partition("[")[0] if has_entries and name.endswith("]") else name):
        raise InvalidProblemError(
            f"{quote(name)} cannot be a name. Use letters, digits and underscores, starting with a letter: "
            "the key of an equation is the state itself, such as S, and not dS/dt.",
            pointer,
        )
