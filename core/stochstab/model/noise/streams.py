"""The number of each channel's stream of random numbers. A seed's results depend on these."""

from typing import Literal

from stochstab.errors import LimitExceededError

LAST_STREAM = 2**16 - 1
EVENTS_STREAM = 2**14 + 7
"""The stream of all that events draw. It is the second of `regimes`, which need only one."""

type Form = Literal["sigma", "jumps", "channels", "proportional", "parameters", "demographic", "regimes"]

# The forms of a group take turns, so that each can have thousands of channels within 16 bits.
_GROUPS: dict[int, tuple[Form, ...]] = {
    0: ("sigma", "jumps", "channels"),
    2**14: ("proportional", "parameters", "demographic", "regimes"),
}


def form_of(number: int) -> Form:
    """Return the form that a stream belongs to."""
    first = max(first for first in _GROUPS if first <= number)
    return _GROUPS[first][(number - first) % len(_GROUPS[first])]


def stream(form: Form, index: int) -> int:
    """Return the stream of a form's channel, given the number of its state, parameter or entry."""
    first, forms = next((first, forms) for first, forms in _GROUPS.items() if form in forms)
    number = first + len(forms) * index + forms.index(form)
    if number > LAST_STREAM:
        detail = (
            "Only the first 12,288 parameters or reactions can have noise. Use fewer, or list these first."
        )
        raise LimitExceededError(detail, "/noise")
    return number
