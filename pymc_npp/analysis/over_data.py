"""The posterior at other values of a scalar pm.Data.

Each value gets an analysis of its own, with its own C, as a model built afresh would. They share
the compiled densities, which take the value as an input, and where it can serve, one pool for C.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, special

from pymc_npp.analysis.a0_summary import A0Summary
from pymc_npp.analysis.absorption import absorbing_parameters, is_flat
from pymc_npp.analysis.curve import Sensitivity, as_absorbed, traced, with_tipping
from pymc_npp.analysis.from_data import chosen_a0
from pymc_npp.analysis.moved import MovingPool
from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.analysis.wording import is_in_doubt
from pymc_npp.basics.arguments import draw_seed, resolve_seed
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.progress import OnProgress, silent
from pymc_npp.basics.types import Array, Graph, Seed
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.discount import Discount, Integrator
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.sources import as_floats
from pymc_npp.model.reading.targets import make_density, make_target
from pymc_npp.normalizer.estimator import estimate_curve
from pymc_npp.normalizer.reweight.engine import Explorer, Goal, default_tolerance
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.target import Evaluation, Target

_FEWEST_SEARCHED = 7  # values, in a search for tipping points
_MOST_STEPS = 6  # toward one tipping point
_NEAR = 3.0  # errors from the threshold, within which a value places a tipping point
_FINE_STEPS = 16  # between two values that were analysed, at which the curve is interpolated
_USUAL_ESS = 2500
_LEAST_ESS = 600
_ESS_FOR_ALL_NODES = 10_000  # fewer draws do with fewer nodes of a0
_FEWEST_NODES = 1 / 8  # as a share of the usual ones
_TOLERANCE = 0.03  # of log C; the stated errors include it
_ROUGH = 0.1  # the same, for a pool that gives only the change in log C
_RUNG_DRAWS = 512
_FEW_SOURCES = 8
_EDGE = 1e-7  # keeps the probit of a probability finite


class DataCurve:
    """`borrowing` is of a private model, whose `data` this changes."""

    def __init__(
        self,
        borrowing: Borrowing,
        data: Graph,
        question: Question,
        precision: float | None,
        max_draws: int,
        seed: Seed,
    ) -> None:
        self.borrowing = borrowing
        self.data = data
        self.question = question
        self.max_draws = max_draws
        self._precision = precision
        self._tolerance = _TOLERANCE if precision is None else min(_TOLERANCE, 2 * precision)
        self._is_continuous = data.dtype.startswith("float")
        self.ess = np.clip(1 / (precision or 0.01) ** 2, _LEAST_ESS, _USUAL_ESS)
        self.rng = np.random.default_rng(resolve_seed(seed))
        self.full_prior = borrowing.prior_over([borrowing.current, *question.quantity.graphs])
        history, full = borrowing.history, self.full_prior
        past = [*history.parameters, *history.prior_potentials, *history.log_likelihoods]
        self._moves_c = borrowing.discount.needs_c and bool(reached(past, [data]))
        used = [*past, *full.parameters, *full.prior_potentials, borrowing.current]
        used += [*question.quantity.graphs, *(term.a0 for term in borrowing.terms)]
        if not reached(used, [data]):
            raise ValueError(f"Nothing that is asked depends on {data.name!r}. Choose other data.")
        self.density = make_density(full, borrowing.current, [data])
        self.quantity = full.space.evaluator(question.quantity.graphs, [data])
        self._start = float(data.get_value())  # at which the model's own C was fitted
        self._pool: MovingPool | None = None
        self._rows: dict[float, dict[str, float]] = {}
        self._surface: list[tuple[float, dict[str, float]]] = []  # each value, with a row
        # By their place and kind, and then by value.
        self._findings: dict[tuple[str, str], dict[float, Finding]] = defaultdict(dict)

    @cached_property
    def history_density(self) -> Density:
        return make_density(self.borrowing.history, None, [self.data])

    @cached_property
    def integrator(self) -> Integrator:
        return self.borrowing.discount.integrator()

    def trace(self, values: Any, levels: Array | None, report: OnProgress) -> Sensitivity:
        """`levels` are the fixed a0 of a surface."""
        asked = self._read(values)
        claim = self.question.claim
        interpolates = claim is not None and self._is_continuous
        searched = np.unique(asked)
        if interpolates:
            searched = _filled_in(searched)
        if self._moves_c and self._is_continuous and len(searched) > 2:
            self._pool = self._moving_pool(np.ptp(searched))
        for done, value in enumerate(searched.tolist()):
            report(done / (len(searched) + 1), f"{self.data.name} = {value:g}")
            study = self._analyse(value, levels if value in asked else None)
        absorbed_by = self._absorbed_by(study, searched)
        if interpolates and not absorbed_by:
            for low, high in pairwise(searched.tolist()):
                self._close_in(low, high)
        table = pd.DataFrame([self._rows[value] for value in asked.tolist()])
        over = self.data.name
        if over in table:
            over += "_"  # a pm.Data may be called "mean" or "sd"
        table.insert(0, over, asked)
        known = sorted(self._rows)
        result = replace(traced(study, self.question, table, None, None), analysed=tuple(known))
        if absorbed_by:
            result = as_absorbed(result, absorbed_by)
        elif claim and len(searched) > 1:
            positions = np.arange(_FINE_STEPS * (len(known) - 1) + 1) / _FINE_STEPS
            fine = np.interp(positions, range(len(known)), known)
            result = with_tipping(result, self._interpolated(), fine)
        surface = pd.DataFrame([row for _, row in self._surface])
        surface.insert(0, over, [value for value, _ in self._surface], allow_duplicates=True)
        return replace(result, surface=surface if len(surface) else None, problems=self._problems())

    def _absorbed_by(self, study: Study, searched: Array) -> tuple[str, ...]:
        """`study` is that of the last value searched."""
        can_move = len(searched) > 1 and self._is_continuous
        if not (can_move and is_flat(pd.DataFrame(self._rows.values()))):
            return ()
        quantity = self.question.quantity
        return absorbing_parameters(study, quantity, self.data, searched[-1], np.ptp(searched))

    def _read(self, values: Any) -> Array:
        name = self.data.name
        asked = np.atleast_1d(as_floats([] if values is None else values, "values"))
        if asked.ndim > 1 or not asked.size or not np.isfinite(asked).all():
            raise ValueError(f"over={name!r} needs values=, a list of finite numbers.")
        if not np.allclose(asked.astype(self.data.dtype), asked, rtol=1e-6, atol=0):
            raise ValueError(
                f"{name!r} holds whole numbers. Make it a float, as in pm.Data({name!r}, 0.0)."
            )
        return asked

    def _discount(self) -> Discount:
        """The discount at the pm.Data's present value, with C fitted again if that moves it."""
        borrowing, discount = self.borrowing, self.borrowing.discount
        if borrowing.a0 is None and not discount.is_from_data:
            by_source = {term.info.source: term.a0 for term in borrowing.terms}
            values = [value_of(by_source[source]) for source in range(discount.sources)]
            if not 0 <= min(values) <= max(values) <= 1:
                raise ValueError("a0 must lie in [0, 1].")
            return replace(discount, values=np.array(values, dtype=float))
        old = discount.normalizer
        if not self._moves_c or old is None:
            return discount
        if self._pool is not None:
            moved: Any = self._pool.curve_at(
                float(self.data.get_value()), old.curve, self._tolerance / 2
            )
            if moved is not None:
                return replace(discount, normalizer=replace(old, curve=moved))
        target, region, goal = self._fit_of_c()
        is_normalized = borrowing.history.is_normalized
        curve, checks, _ = estimate_curve(target, region, goal, self.rng, is_normalized)
        return replace(discount, normalizer=replace(old, curve=curve, findings=checks.findings))

    def _fit_of_c(self) -> tuple[Target, Region, Goal]:
        normalizer = self.borrowing.discount.normalizer
        assert normalizer is not None
        ones = np.ones(self.borrowing.source_count)
        target = make_target(self.borrowing.history, self.rng, self.history_density)
        usual = default_tolerance(target.dimension, len(ones))
        goal = Goal(max(usual, self._tolerance), self.max_draws)
        return target, Region(normalizer.a0_min * ones, ones), goal

    def _moving_pool(self, span: float) -> MovingPool | None:
        """None if the power prior has several modes, or too many shapes for one small pool."""
        if self.borrowing.source_count > _FEW_SOURCES:
            return None
        target, region, goal = self._fit_of_c()
        explorer = Explorer(
            target, region, replace(goal, tolerance=_ROUGH, rung_draws=_RUNG_DRAWS), self.rng
        )
        checked = np.vstack([explorer.along_ladder(2), region.lower])
        if region.sources > 1:
            checked = np.vstack([checked, region.scatter(40, region.resolution, self.rng)])
        draws = explorer.cover(checked)
        if not explorer.is_regular or explorer.check().findings:
            return None

        def evaluate(points: Array, a0: Array | None, value: float) -> Evaluation:
            data = [np.array(value, self.data.dtype)]
            return self.history_density.target(1, target.starts, False, data).evaluate(points, a0)

        return MovingPool(evaluate, draws, checked, self._start, span, self.rng)

    def _analyse(self, value: float, levels: Array | None = None) -> Study:
        self.data.set_value(np.array(value, self.data.dtype))
        try:
            study = _StudyAtValue(self, self._discount(), levels)
            row, *others = study.to_precision(self._precision, study.figures)
        except ValueError as error:
            raise ValueError(f"At {self.data.name} = {value:g}: {error}") from error
        self._rows[value] = row
        self._surface += [(value, each) for each in others]
        findings = list(study.findings)
        normalizer = study.borrowing.discount.normalizer
        if self._moves_c and normalizer is not None:
            of_c = [replace(finding, place="C") for finding in normalizer.findings]
            findings += [finding for finding in of_c if study.relevant([finding])]
        for finding in findings:
            self._findings[finding.place, finding.kind][value] = finding
        return study

    def _close_in(self, low: float, high: float) -> None:
        """If the claim tips between these, analyse values until one is at the threshold."""
        thresholds = np.array(self.question.thresholds)

        def margin(value: float) -> float:
            return float((self._interpolated()(value)[0] - thresholds).min())

        for _ in range(_MOST_STEPS):
            chances, errors = np.array([self._chances(end) for end in (low, high)]).swapaxes(0, 1)
            is_met = (chances >= thresholds).all(axis=1)
            is_placed = is_in_doubt(chances, _NEAR * errors / 2, thresholds).any()
            if is_met[0] == is_met[1] or is_placed:
                return
            value = optimize.brentq(margin, low, high)
            self._analyse(value)
            is_like_low = (self._chances(value)[0] >= thresholds).all() == is_met[0]
            low, high = (value, high) if is_like_low else (low, value)

    def _chances(self, value: float) -> Array:
        """At a value that was analysed: each claim's probability, and their errors."""
        row, columns = self._rows[value], [each.column for each in self.question.criteria]
        return np.array([[row[f"{column}{part}"] for column in columns] for part in ("", "_mcse")])

    def _interpolated(self) -> Callable[[float], Array]:
        """The same at any value. The errors grow away from the values analysed."""
        values = np.array(sorted(self._rows))
        chances, errors = np.array([self._chances(value) for value in values]).swapaxes(0, 1)
        scores = special.ndtri(chances.clip(_EDGE, 1 - _EDGE))
        probit = interpolate.PchipInterpolator(values, scores)

        def probabilities(value: float) -> Array:
            found = special.ndtr(probit(value))
            nearest = np.abs(values - value).argmin()
            gaps = (found - chances[nearest]) / (2 * _NEAR)
            return np.array([found, np.hypot(errors[nearest], gaps)])

        return probabilities

    def _problems(self) -> tuple[str, ...]:
        """One warning for each kind of finding, with the figures of its lowest value."""
        texts = []
        for (place, _), found in self._findings.items():
            where = f"{self.data.name} = {', '.join(f'{value:.3g}' for value in sorted(found))}"
            first = found[min(found)]
            texts.append(str(replace(first, place=f"{place or 'the rows'} at {where}")))
        return tuple(texts)


def _filled_in(values: Array) -> Array:
    """Halve the widest gap between some rising values, until there are enough for a search."""
    while 1 < len(values) < _FEWEST_SEARCHED:
        gap = np.diff(values).argmax()
        values = np.insert(values, gap + 1, values[gap : gap + 2].mean())
    return values


class _StudyAtValue(Study):
    """The analysis at the pm.Data's present value, with what the curve has compiled."""

    def __init__(self, curve: DataCurve, discount: Discount, levels: Array | None) -> None:
        borrowing = replace(curve.borrowing, discount=discount)
        super().__init__(borrowing, [], draw_seed(curve.rng), curve.max_draws, silent)
        self._curve = curve
        if self.sources == 1:
            self.effort = max(curve.ess / _ESS_FOR_ALL_NODES, _FEWEST_NODES)
        self._a0 = np.outer([] if levels is None else levels, np.ones(self.sources))
        # These fill the study's cached properties, so that it builds none of its own.
        vars(self).update(full_prior=curve.full_prior, density=curve.density)
        if discount.is_random:
            vars(self).update(_integrator=curve.integrator)
        if discount.is_from_data:
            # The choice reads this study, which needs some a0 until then.
            self.borrowing = borrowing.at(np.ones(self.sources))
            self.borrowing = borrowing.at(chosen_a0(self, 2 * curve.ess))

    def evaluator(self, graphs: Sequence[Graph]) -> Callable[[Array], list[Array]]:
        return lambda points: self._curve.quantity(points, self._curve.data.get_value())

    @cached_property
    def history_target(self) -> Target:
        return make_target(self._curve.borrowing.history, self.rng, self._curve.history_density)

    def explore(
        self, place: str, target: Target, lower: Array, upper: Array, least_ess: float = 0
    ) -> Explorer:
        """A fixed a0 needs no walk through the others."""
        discount = self.borrowing.discount
        if not (discount.is_random or discount.is_from_data):
            needed = np.vstack([self.borrowing.fixed, self._a0])
            lower, upper = np.maximum(needed.min(axis=0), lower), needed.max(axis=0)
        goal = Goal(_TOLERANCE, self._max_draws, self._curve.ess, _RUNG_DRAWS)
        explorer = Explorer(target, Region(lower, upper), goal, self.rng)
        self._explorers.append((place, explorer))
        return explorer

    def figures(self) -> tuple[list[dict[str, float]], pd.DataFrame]:
        """A row for the model's own a0, and one for each level."""
        a0, discount = self._a0, self.borrowing.discount
        lower = self.posterior.region.lower
        if (a0 < lower).any():
            raise ValueError(
                f"Without borrowing this posterior is improper. Keep a0 at {lower.max():g} or more."
            )
        if len(a0):
            self.posterior.cover(a0)
        draws, weighting = self.posterior_draws()
        summary = self._curve.question.summary(self, draws)
        rows = [summary.row(weighting)]
        if discount.is_random or discount.is_from_data:
            of_a0 = A0Summary(self)
            for name, values in zip(discount.columns, self.a0_posterior.values.T, strict=True):
                rows[0][name], rows[0][f"{name}_mcse"] = of_a0.mean_and_error(values)
        rows += [{"a0": each[0], **summary.row(Weighting.at(draws, each))} for each in a0]
        return rows, pd.DataFrame(rows)
