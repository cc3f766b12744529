"""Scalar roots, Arnoldi's method and continuation, against closed forms and dense eigenvalues."""

from math import inf, isnan, log, nan

import numpy as np
import pytest
from scipy.special import lambertw

from stochstab.numerics.continuation import continuation
from stochstab.numerics.krylov import perron_roots
from stochstab.numerics.roots import falling_roots, rising_root


@np.errstate(all="ignore")
def test_the_secant_method_finds_each_root_of_a_stack_or_says_that_it_is_below_the_least():
    c = np.array([1e-3, 1, 50, 1e-30, 1])
    found = falling_roots(
        lambda x, active: (c * np.exp(-x) - x)[active],
        np.array([0, 0, 0, 5, nan]),
        lambda x, _, y: abs(y) < 1e-12,
        np.array([-9, -9, -9, 2, 0]),
    )
    np.testing.assert_allclose(found, [*lambertw(c[:3]).real, -inf, nan])


@pytest.mark.parametrize("guess", [1e-12, 2.999, 3, 1e9])
def test_brents_method_is_given_a_bracket_from_any_guess(guess):
    assert rising_root(lambda x: log(x / 3), guess, (1e-20, 1e20), 1e-12) == pytest.approx(3, rel=1e-11)


def test_a_root_outside_the_ends_is_said_to_be_so():
    assert [rising_root(lambda x, c=c: x - c, 1, (0.1, 10), 1e-9) for c in (0.01, 100)] == [0, inf]
    assert isnan(rising_root(lambda x: x - 5 if x < 2 else nan, 1, (0.1, 10), 1e-9))


def test_arnoldi_gives_the_spectral_radii_of_positive_matrices():
    matrices = np.random.default_rng(0).random((4, 30, 30)) ** 8
    found, _ = perron_roots(
        lambda v: (matrices @ v[:, :, None])[:, :, 0], np.ones((4, 30)), 1e-11, (4, 8, 16, 30)
    )
    assert found == pytest.approx(abs(np.linalg.eigvals(matrices)).max(axis=1), rel=1e-9)


@np.errstate(all="ignore")
def test_continuation_arrives_or_closes_in_on_the_end_of_a_branch():
    ends = np.array([2, 0.3])
    done = continuation(lambda rows, here, there: np.where(there < ends[rows], 0.5, inf), 2, 1e-8, 400)
    assert done == pytest.approx([1, 0.3], abs=1e-7)
