"""The marginal likelihood of the current data."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_npp.analysis.limits import read_max_draws
from pymc_npp.analysis.sampling import require_proper_prior, unbounded_parameters
from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.digits import shown
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Model, Roles, Seed
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.normalizer.reweight.engine import Explorer
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError

_UNDEFINED = "the marginal likelihood is undefined"
_NODES = 1024


@dataclass(frozen=True)
class Estimate:
    """A number as `estimate`, and its standard error as `stderr`. Two of them subtract."""

    estimate: float
    stderr: float

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Take the log Bayes factor of two independent estimates."""
        return Estimate(self.estimate - other.estimate, float(np.hypot(self.stderr, other.stderr)))

    def __repr__(self) -> str:
        estimate = shown(self.estimate, error=self.stderr)
        return f"Estimate(estimate={estimate}, stderr={self.stderr:.2g})"


@public_call
def log_marginal_likelihood(
    model: Model,
    *,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """Estimate log p(current data | historical data), as ``.estimate`` and ``.stderr``.

    Subtracting two results gives a log Bayes factor with its error. For no borrowing and for
    pooling, pass ``borrow(model, historical, a0=0)`` and ``a0=1``. The options are those of
    `sample_prior`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> <borrowing>
    >>> round(npp.log_marginal_likelihood(borrowing).estimate, 1)
    -5.0
    """
    max_draws = read_max_draws(max_draws)
    borrowing = checked_borrowing(model, name, potentials)
    require_proper_prior(borrowing, _UNDEFINED)
    with studying(borrowing, "Marginal likelihood", max_draws, random_seed, progressbar) as study:
        if borrowing.a0 is not None:
            return evidence_of_npp(study)
        a0 = borrowing.fixed
        posterior = study.explore("the posterior", study.posterior_target, a0, a0)
        return log_integral(posterior, a0) - log_prior_mass(study, a0)


def log_integral(explorer: Explorer, a0: Array) -> Estimate:
    """Return the log integral of an explorer's target, at a fixed a0."""
    found = explorer.cover(a0[None]).estimate(a0[None])
    return Estimate(float(found.log_c[0]), float(found.stderr[0]))


def log_prior_mass(study: Study, a0: Array) -> Estimate:
    """Return the log integral of the whole prior, as the model writes it, at a fixed a0."""
    core = study.borrowing.core
    if core.is_normalized and not a0.any():
        return Estimate(0.0, 0.0)
    normalizer = study.borrowing.normalizer
    if core.is_normalized and normalizer is not None and normalizer.method == "reweight":
        return _fitted(normalizer, a0)
    return log_integral(study.explore("the prior", study.prior_family[1], a0, a0), a0)


def evidence_of_npp(study: Study) -> Estimate:
    """Return the log of ``E[C_D(a0) / C(a0)]``, under the prior of a random a0."""
    normalizer = study.borrowing.normalizer
    assert normalizer is not None
    posterior, curve = study.evidence
    nodes = posterior.thinned(_NODES, study.rng)
    errors = [nodes.weights @ c.errors(nodes.values) for c in (curve, normalizer.curve)]
    errors.append(posterior.weights @ posterior.influence)
    evidence = Estimate(posterior.log_total, float(np.linalg.norm(np.concatenate(errors))))
    if study.borrowing.core.is_normalized:
        return evidence
    # The normalizer leaves out the constant of a prior that is not normalized, and C_D does not.
    ones = np.ones(study.sources)
    return evidence - (log_prior_mass(study, ones) - _fitted(normalizer, ones))


def _fitted(normalizer: Normalizer, a0: Array) -> Estimate:
    curve = normalizer.curve
    return Estimate(float(curve.log_c(a0)), float(np.linalg.norm(curve.errors(a0))))


def evidence_table(study: Study) -> pd.DataFrame:
    """Compare the ways of using the history, leaving out those whose evidence is undefined."""
    borrowing = study.borrowing
    choices = {
        "no borrowing": np.zeros(study.sources),
        "borrowing": borrowing.fixed if borrowing.a0 is None else None,  # None if it is random
        "pooling": np.ones(study.sources),
    }
    rows = {}
    for label, a0 in choices.items():
        if unbounded_parameters(borrowing, borrows=a0 is None or bool(a0.any())):
            continue
        with contextlib.suppress(InfiniteIntegralError):
            if a0 is None:
                rows[label] = evidence_of_npp(study)
            else:
                mass = log_prior_mass(study, a0)
                rows[label] = log_integral(study.posterior, a0) - mass
    return pd.DataFrame(map(vars, rows.values()), list(rows), ["estimate", "stderr"])
