"""The papers' sufficient conditions, one module each."""

from stochstab.certificates.criteria.augmented import Augmented
from stochstab.certificates.criteria.closed_form import ClosedForm
from stochstab.certificates.criteria.criterion import Criterion
from stochstab.certificates.criteria.delay_independent import DelayIndependent
from stochstab.certificates.criteria.lyapunov import Lyapunov
from stochstab.certificates.criteria.neutral import Neutral

CRITERIA: dict[str, Criterion] = {
    criterion.name: criterion
    for criterion in (Lyapunov(), DelayIndependent(), Neutral(), Augmented(), ClosedForm())
}
