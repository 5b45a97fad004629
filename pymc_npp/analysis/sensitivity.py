"""The posterior at every fixed a0, and where a conclusion tips."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_npp.analysis.a0_densities import A0Densities, a0_densities
from pymc_npp.analysis.claims import Claim, ClaimLike, read_claim
from pymc_npp.analysis.display import Sections, Shown
from pymc_npp.analysis.quantity import Quantity, QuantityLike, read_quantity
from pymc_npp.analysis.study import Study, studying
from pymc_npp.analysis.weighted import WeightedSummary, Weighting
from pymc_npp.analysis.weights import along_weight
from pymc_npp.common import Array, Seed, listed, number_between
from pymc_npp.digits import as_given, percent, shown, with_error
from pymc_npp.process import public_call
from pymc_npp.reading.history import Roles
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.reweight.draws import WeightedDraws
from pymc_npp.reweight.engine import DEFAULT_MAX_DRAWS
from pymc_npp.writing.matching import checked_borrowing

_DEFAULT_LEVELS = np.unique(np.r_[0.001, 0.003, 0.01, 0.025, np.arange(21) / 20])
_SEARCH_LEVELS = np.unique(np.r_[np.geomspace(1e-6, 0.02, 25), np.arange(51) / 50])


@dataclass(frozen=True, eq=False)
class Question:
    quantity: Quantity
    claim: Claim | None
    threshold: float
    interval: float

    def summary(self, study: Study, draws: WeightedDraws) -> WeightedSummary:
        """A quantity that averages over patients is costly, so its values are kept."""
        points, values = study.evaluated.get(self, (draws.points[:0], np.empty(0)))
        if not np.array_equal(points, draws.points[: len(points)]):
            values = values[:0]
        if len(values) < len(draws.points):
            evaluate = study.full_prior.space.evaluator(self.quantity.graphs)
            values = np.r_[values, self.quantity.values(evaluate(draws.points[len(values) :]))]
        study.evaluated[self] = draws.points, values
        return self.summary_of(values)

    def summary_of(self, values: Array) -> WeightedSummary:
        holds = None if self.claim is None else self.claim.holds(values)
        return WeightedSummary(values, holds, self.interval)


def read_question(
    model: Model,
    borrowing: Borrowing,
    quantity: QuantityLike,
    claim: ClaimLike | None,
    threshold: float,
    interval: float,
) -> Question:
    found = read_quantity(model, quantity, without=borrowing.discount_variables)
    space = borrowing.prior_over([borrowing.current, *found.graphs]).space
    found.values(space.evaluator(found.graphs)(space.start + np.linspace(-0.1, 0.1, 8)[:, None]))
    return Question(
        found,
        read_claim(claim, found.name),
        number_between("threshold", threshold, 0, 1),
        number_between("interval", interval, 0, 1),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Shown):
    """The result of `sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each a0: `mean`, `sd`, `lower`, `upper` and, with a claim, `probability`; the
        Monte Carlo error of each, as `mean_mcse` and so on; and `ess`.
    tipping_points : tuple of float, or None
        Each a0 at which the claim's probability crosses the threshold. None without a claim.
    tipping_mcse : tuple of float, or None
    held : dict
        The a0 of the sources that did not move.
    """

    table: pd.DataFrame
    quantity: str
    claim: str | None
    threshold: float
    interval: float
    source: Hashable | None
    labels: tuple[Hashable, ...] | None
    a0_densities: A0Densities
    held: dict[Hashable, float] = field(default_factory=dict)
    conclusion: str = ""
    tipping_points: tuple[float, ...] | None = None
    tipping_mcse: tuple[float, ...] | None = None
    holds_at_first: bool = False

    @property
    def over(self) -> str:
        return str(self.table.columns[0])

    @property
    def where_it_holds(self) -> str:
        """The sides of the tipping points on which the criterion is met."""
        ends = [
            shown(at, error=e)
            for at, e in zip(self.tipping_points or (), self.tipping_mcse or (), strict=True)
        ]
        spans = list(pairwise([None, *ends, None]))[not self.holds_at_first :: 2]
        return " or ".join(
            f"between {low} and {high}"
            if low and high
            else f"above {low}"
            if low
            else f"below {high}"
            for low, high in spans
        )

    def _sections(self) -> Sections:
        title = f"Sensitivity of {self.quantity} to {self.over}"
        title += f", with {percent(self.interval)} intervals"
        return [(title, [self.conclusion, self.table.drop(columns="ess").set_index(self.over)])]


@public_call
def sensitivity(
    model: Model,
    quantity: QuantityLike,
    *,
    a0: Any = None,
    values: Any = None,
    claim: ClaimLike | None = None,
    threshold: float = 0.95,
    interval: float = 0.95,
    source: Hashable | None = None,
    over: str = "a0",
    precision: float | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Sensitivity:
    """Find the posterior of a quantity at every fixed a0, from one run.

    Parameters
    ----------
    model : pm.Model
        From `borrow`, or written with `power_likelihood`; its a0 may be random or fixed.
    quantity : str or callable
        A parameter or Deterministic, an element such as ``"beta[treatment]"``, or a function
        from a posterior Dataset to one number for each draw.
    values, a0 : array_like, optional
        The values for the table, under either name. By default 25 from 0 to 1.
    claim : str or callable, optional
        Such as ``"< 0.15"``, or a function from the quantity's values to True and False.
    threshold : float
        The probability at which the claim tips.
    interval : float
        The mass of the equal-tailed interval.
    source : label, optional
        Move this source's a0 alone, and hold the others at their posterior means or fixed
        values. By default all move together.
    over : {"a0", "weight"}
        With "weight", vary the prior weight of a robust mixture. The table then has the columns
        `weight` and `posterior_weight`.
    precision : float, optional
        Draw until the error of each mean is this share of its posterior sd, or warn if `max_draws`
        cannot buy that. By default about 4,000 effective draws give 0.02 or better.
    name, potentials, max_draws, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> <borrowing>
    >>> npp.sensitivity(borrowing, "p", values=[0, 1]).table["mean"].round(2).tolist()
    [0.1, 0.14]
    """
    borrowing = checked_borrowing(model, name, potentials)
    question = read_question(model, borrowing, quantity, claim, threshold, interval)
    if over not in ("a0", "weight"):
        raise ValueError(f"over must be 'a0' or 'weight', not {over!r}.")
    if a0 is not None and values is not None:
        raise ValueError("a0 and values are two names for one option. Pass values alone.")
    a0, precision = a0 if values is None else values, read_precision(precision)
    levels = None if a0 is None else np.atleast_1d(np.asarray(a0, dtype=float))
    if levels is not None and not (
        levels.ndim == 1 and levels.size and ((levels >= 0) & (levels <= 1)).all()
    ):
        raise ValueError(
            f"a0 must be a list of numbers in [0, 1], not {a0}. To move one source, pass source=."
        )
    if source is not None and source not in (borrowing.labels or ()):
        raise ValueError(
            f"There is no source {source!r}. Choose from: {listed(borrowing.labels or ())}."
        )
    wanted = question.quantity.graphs
    with studying(borrowing, wanted, "Sensitivity", max_draws, random_seed, progressbar) as study:
        trace = trace_sensitivity if over == "a0" else _trace_weight
        return study.to_precision(
            precision, lambda: (found := trace(study, question, levels, source), found.table)
        )


def read_precision(precision: float | None) -> float | None:
    return None if precision is None else number_between("precision", precision, 0, 1)


def _trace_weight(
    study: Study, question: Question, levels: Array | None, source: Hashable | None
) -> Sensitivity:
    draws, weigh = along_weight(study, source)
    summary, rows = question.summary(study, draws), []
    for level in np.arange(21) / 20 if levels is None else levels:
        weights, posterior = weigh(level)
        rows.append({"weight": level, "posterior_weight": posterior, **summary.row(weights)})
    search = np.unique(np.r_[_SEARCH_LEVELS, 1 - _SEARCH_LEVELS].round(9))
    result = _traced(study, question, pd.DataFrame(rows), source, A0Densities(study.a0_prior))
    return _with_tipping(result, lambda at: summary.probability(weigh(at)[0]), search)


def trace_sensitivity(
    study: Study, question: Question, levels: Array | None, source: Hashable | None
) -> Sensitivity:
    labels, a0_posterior = study.borrowing.labels, study.a0_posterior
    moving = np.array([source is None or label == source for label in labels or [None]])
    lowest = study.posterior.region.lower[moving].max()
    if levels is None:
        levels = np.unique(_DEFAULT_LEVELS.clip(min=lowest))
    elif levels.min() < lowest:
        raise ValueError(
            f"Without borrowing this posterior is improper. Keep a0 at {lowest:g} or more."
        )

    def path(level: Any) -> Array:
        return np.where(moving, np.asarray(level)[..., None], a0_posterior.mean)

    search = np.unique(_SEARCH_LEVELS.clip(min=lowest))
    study.smallest_asked = levels[levels > 0].min(initial=study.smallest_asked)
    served = search[search >= study.smallest_asked][::3]
    draws = study.posterior.cover(path(np.concatenate([levels, served])))
    summary = question.summary(study, draws)
    table = pd.DataFrame(
        [{"a0": level, **summary.row(Weighting.at(draws, path(level)))} for level in levels]
    )

    held = {
        label: float(value)
        for label, value, moves in zip(labels or [None], a0_posterior.mean, moving, strict=True)
        if not moves
    }
    notes = ["All sources move together."] if labels and source is None else []
    if held:
        values = ", ".join(f"{label} = {value:.3g}" for label, value in held.items())
        values = values if len(held) <= 6 else "the values in .held"
        notes.append(f"Only {source} moves; the others are held at {values}.")
    if question.claim is not None:
        ends = [summary.probability(Weighting.at(draws, path(a0)))[0] for a0 in (lowest, served[0])]
        if min(ends) < question.threshold <= max(ends):
            study.smallest_asked = search[1]
            draws = study.posterior.cover(path(search[::3]))
            summary = question.summary(study, draws)
        else:
            search = np.unique(np.r_[lowest, search[search >= study.smallest_asked]])
    result = _traced(study, question, table, source, a0_densities(study))
    result = replace(result, held=held, conclusion=" ".join(notes))
    return _with_tipping(
        result, lambda at: summary.probability(Weighting.at(draws, path(at))), search
    )


def _traced(
    study: Study,
    question: Question,
    table: pd.DataFrame,
    source: Hashable | None,
    densities: A0Densities,
) -> Sensitivity:
    asked = question.quantity.name, question.claim.text if question.claim else None
    return Sensitivity(
        table,
        *asked,
        question.threshold,
        question.interval,
        source,
        study.borrowing.labels,
        densities,
    )


def _with_tipping(
    result: Sensitivity, probability: Callable[[float], tuple[float, float]], levels: Array
) -> Sensitivity:
    """Find where the claim's probability crosses the threshold, between some rising levels."""
    if result.claim is None:
        return result
    threshold, over = result.threshold, result.over
    values, errors = np.transpose([probability(level) for level in levels])
    above = values >= threshold
    points, mcse, phrases = [], [], []
    for index in np.flatnonzero(above[:-1] != above[1:]):
        low, high = levels[index : index + 2]
        point = optimize.brentq(lambda level: probability(level)[0] - threshold, low, high)
        slope = (values[index + 1] - values[index]) / (high - low)
        points.append(float(point))
        mcse.append(float(probability(point)[1] / abs(slope)))
        way, where = "rises" if slope > 0 else "falls", with_error(point, mcse[-1])
        phrases.append(f"{way} through {as_given(threshold)} at {over} = {where}")
    if not phrases:
        side, span = "above" if above[0] else "below", f"{over} = {levels[0]:g} to {levels[-1]:g}"
        close = (np.abs(values - threshold) < 2 * errors).any()
        phrases.append(
            f"stays {side} {as_given(threshold)} from {span}: there is no tipping point"
            + (", though it comes within Monte Carlo error of one" if close else "")
        )
    conclusion = f"{result.conclusion} P({result.claim}) {', and '.join(phrases)}.".strip()
    return replace(
        result,
        conclusion=conclusion,
        tipping_points=tuple(points),
        tipping_mcse=tuple(mcse),
        holds_at_first=bool(above[0]),
    )
