"""The papers' sufficient conditions, one module each."""

from stochstab.criteria.augmented import Augmented
from stochstab.criteria.closed_form import ClosedForm
from stochstab.criteria.criterion import Criterion
from stochstab.criteria.delay_independent import DelayIndependent
from stochstab.criteria.lyapunov import Lyapunov
from stochstab.criteria.neutral import Neutral

CRITERIA: dict[str, Criterion] = {
    criterion.name: criterion
    for criterion in (Lyapunov(), DelayIndependent(), Neutral(), Augmented(), ClosedForm())
}
