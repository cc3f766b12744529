"""Checking a certificate with no rounding at all: every float is a fraction."""

from dataclasses import replace

import numpy as np
from flint import fmpq, fmpq_mat

from stochstab.certificates.criteria.criterion import Certificate
from stochstab.certificates.criteria.lmi import Coefficients, Lmi, Stack
from stochstab.linear.system import LinearSystem
from stochstab.runtime import checkpoint


def holds_exactly(lmi: Lmi, system: LinearSystem, certificate: Certificate) -> bool:
    """Return whether one cell's certificate holds. A symmetric unknown stands for its symmetric part."""
    # Summing the diagonal channels would round, so every channel stays one of its own.
    given = replace(
        Coefficients.of(system.with_channels(())),
        C=[channel.terms[0].matrix for channel in system.channels],
        rates=[channel.intensity[:, None, None] for channel in system.channels],
        states=[channel.states for channel in system.channels],
    )
    x = {name: _exact(matrix) for name, matrix in certificate.items()}
    for name, unknown in lmi.unknowns(given).items():
        if unknown.symmetric:
            x[name] = (x[name] + x[name].mT) / 2
    sides = lmi.inequalities(given.map(_exact), x)
    return all(is_positive_definite((larger - smaller)[0]) for smaller, larger in sides)


def is_positive_definite(matrix: Stack) -> bool:
    """A symmetric M is positive definite exactly when every coefficient of det(sI + M) is positive."""
    checkpoint()
    return all(coefficient > 0 for coefficient in (-fmpq_mat(matrix.tolist())).charpoly().coeffs())


def _exact(array: Stack) -> Stack:
    return np.asarray(np.frompyfunc(lambda x: fmpq(*float(x).as_integer_ratio()), 1, 1)(array))
