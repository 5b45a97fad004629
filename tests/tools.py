"""Helpers that evaluate models without compiling them."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile import Mode
from scipy import special, stats

from tests.cases import SHARED

# Tolerances are meant to hold for any seed. Set this variable to try another.
SEED = int(os.environ.get("PYMC_NPP_TEST_SEED", "1"))
QUIET = {"random_seed": SEED, "progressbar": False}
ROOT = Path(__file__).resolve().parents[1]
PYTHON = Mode(linker="py", optimizer="fast_compile")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the data in ../shared")


def logp_function(model, gradient=False):
    """PyMC's own logp, or its gradient, of the untransformed parameters."""
    plain = remove_value_transforms(model)
    compile_it = plain.compile_dlogp if gradient else plain.compile_logp
    function = compile_it(mode=PYTHON)

    def evaluate(**point):
        with np.errstate(all="ignore"):
            return function({name: np.asarray(value) for name, value in point.items()})

    return evaluate


def logp(model, **point):
    return float(logp_function(model)(**point))


def evaluate(graph):
    return graph.eval(mode=PYTHON)


def draw(dist, count):
    return pm.draw(dist, count, random_seed=SEED, mode=PYTHON)


def binomial_posterior(log_c):
    """The means of a0 and p in the paper's binomial example, by quadrature over a0."""
    a0 = (np.arange(2000) + 0.5) / 2000
    alpha, beta = 21 + 20 * a0, 181 + 80 * a0
    constant = stats.binom.logpmf(20, 100, 0.5) + 100 * np.log(2)
    weights = special.softmax(a0 * constant + special.betaln(alpha, beta) - log_c(a0))
    return weights @ a0, weights @ (alpha / (alpha + beta))


def largest_error(normalizer, case):
    return np.abs(normalizer.log_c(case.grid) - case.truth()).max()


def led_astray(normalizer):
    """Spoil a blend. Of the a0 returned, the first has no mode and the second stops short of it."""
    curve, finder = normalizer.curve, normalizer.curve.finder
    coefficients, shifts = finder.polynomials.coefficients.copy(), finder.shifts.copy()
    coefficients[0] *= -1
    shifts[1] += finder.precisions[1].sum(axis=0)
    polynomials = replace(finder.polynomials, coefficients=coefficients)
    finder = replace(finder, polynomials=polynomials, shifts=shifts, steps=0)
    a0 = np.eye(len(curve.shares))[[0, 1, 2, 0]] * [[1], [1], [1], [curve.lowest]]
    return replace(normalizer, curve=replace(curve, finder=finder)), a0
