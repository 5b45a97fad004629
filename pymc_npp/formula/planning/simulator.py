"""Draw planned trials, as each analysis sees them. This is the model's `plan`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.formula.families.courses import PRESENT, Analysis
from pymc_npp.formula.plan import Planned, assigned
from pymc_npp.formula.planning.cohort import Cohort
from pymc_npp.formula.planning.counted import BinaryCounts, as_totals
from pymc_npp.formula.planning.under_way import Enrolled, read_enrolled
from pymc_npp.formula.planning.wording import end_text, plan_sentences
from pymc_npp.formula.trial import TrialData

OFFSET = "planned offset"


class Columns(NamedTuple):
    """Some columns of a cohort's arrays, and the variables whose product is their coefficient."""

    at: Array
    factors: tuple[str, ...]
    data: str = ""  # the pm.Data that holds them, unless they are the intercept
    by_arm: str = ""  # the one that holds them under each arm, if they vary with arm and patient


@dataclass(frozen=True, eq=False)
class PlanSimulator:
    plan: Planned
    trial: TrialData  # of the stand-in and the histories
    cohort: Cohort
    ratio: Array  # in the order of the model's arms
    columns: list[Columns]
    extras: dict[str, str]  # the variable behind each of the family's
    priors: Mapping[str, str | None]  # the defaults, in words
    enrolled: Enrolled | None = None

    @property
    def data(self) -> list[str]:
        return list(self.placeholders())

    @property
    def _so_far(self) -> Enrolled:
        return self.enrolled or Enrolled(self.cohort.pool[:, :0], np.zeros(0, dtype=int))

    def placeholders(self) -> dict[str, Array]:
        """The patients so far, and the others with no outcome."""
        pool = self.cohort.pool
        to_come = self.plan.size - len(self._so_far.arms)
        data, rows = self._covariates(pool[:, np.arange(to_come) % pool.shape[1]])
        return data | self.trial.family.course.known(self._so_far.course, rows.shape[:2])

    def _covariates(self, new: Array) -> tuple[dict[str, Array], Array]:
        """The pm.Data of the patients so far and of new ones, and their rows in their own arms."""
        so_far = self._so_far
        counts = np.bincount(so_far.arms, minlength=len(self.ratio))
        arms = np.r_[so_far.arms, assigned(self.ratio, new.shape[1], counts)]
        by_arm = np.concatenate([so_far.covariates, new], axis=1)
        rows = by_arm[arms, np.arange(len(arms))]
        flat = rows.reshape(-1, rows.shape[2])
        data = {each.data: flat[:, each.at] for each in self.columns if each.data}
        data |= {
            each.by_arm: by_arm[:, :, -1][..., each.at] for each in self.columns if each.by_arm
        }
        if self.trial.formula.offsets:
            data[OFFSET] = flat[:, -1]
        return data, rows

    def simulate(
        self, truth: Mapping[str, Array], rng: np.random.Generator, looks: Sequence[float]
    ) -> list[Analysis]:
        plan, family, so_far = self.plan, self.trial.family, self._so_far
        data, rows = self._covariates(self.cohort.draw(plan.size - len(so_far.arms), rng))
        coefficients = self._coefficients(truth)
        draw = partial(family.draw, rows @ coefficients, self._extras(truth, rows[:, 0]), rng)
        analyses = family.course.run(plan, so_far.course, draw, plan.counts_at(looks), rng)
        return [(data | outcomes, tallies) for outcomes, tallies in analyses]

    def _extras(self, truth: Mapping[str, Array], rows: Array) -> dict[str, Array]:
        """The family's, for patients with these rows of the design matrix."""
        terms = self.trial.strata, self.trial.effect
        in_stratum, in_arm = (None if term is None else rows[:, term.at] for term in terms)
        extras = {key: truth[name] for key, name in self.extras.items()}
        return self.trial.family.of_patients(extras, in_stratum, in_arm, truth.get("effect"))

    def _coefficients(self, truth: Mapping[str, Array]) -> Array:
        # The last column is the offset.
        coefficients = np.r_[np.zeros(self.cohort.pool.shape[3] - 1), 1]
        for each in self.columns:
            first, *others = (truth[name] for name in each.factors)
            # Of an effect that changes with time, these are the first period's.
            coefficients[each.at] = np.ravel(first.T)[: len(each.at)] * np.prod(others)
        return np.asarray(coefficients)

    def describe(self, looks: Sequence[float]) -> tuple[list[str], list[str]]:
        course = self.trial.family.course
        course.require_sound(self.plan, looks)
        sentences = plan_sentences(self.plan, self.trial, self.cohort, self.ratio, self.priors)
        return sentences, course.timings(self.plan, self.plan.counts_at(looks), end_text(self.plan))

    @property
    def has_looks_by_entry(self) -> bool:
        return self.trial.family.course.has_looks_by_entry(self.plan)

    @property
    def always_reaches_its_events(self) -> bool:
        return not self.plan.dropout and self.plan.follow_up is None and self.enrolled is None

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides its trials, beside the model. A checkpoint keeps a digest of it."""
        plan, patients = self.plan, self.cohort.patients
        return {
            "size": plan.size,
            "allocation": self.ratio.tolist(),
            "accrual": plan.accrual and [each.astype(float).round(9) for each in plan.accrual],
            "end": [plan.follow_up, plan.events],
            "dropout": plan.dropout,
            "covariates": [plan.covariates, plan.shuffle]
            if callable(plan.covariates)
            else [patients.astype(str).to_numpy().tolist(), self.cohort.chances.round(9)],
        }

    @property
    def control_share(self) -> float:
        return float(self.ratio[0] / self.ratio.sum())

    @property
    def events(self) -> int | None:
        return self.plan.events

    def population(self) -> dict[str, Array]:
        """Each patient of the pool is present by their chance of being drawn."""
        whole = replace(self, enrolled=None)
        data, rows = whole._covariates(self.cohort.pool)
        data |= self.trial.family.course.known(whole._so_far.course, rows.shape[:2])
        return data | {PRESENT: self.cohort.chances.repeat(rows.shape[1])}

    def counted(self, looks: Sequence[float]) -> BinaryCounts | str:
        plan = self.plan
        if not self.trial.family.is_binary:
            return "the outcome of this plan is not binary"
        if len(self.cohort.patients.columns):
            return "this plan's patients differ in their covariates"
        if plan.dropout or self.enrolled:
            return "dropout makes the size of each arm random"
        arms, data = self._alike()
        return BinaryCounts(plan, arms, plan.counts_at(looks), data, self._risks_by_arm)

    def condensing(self) -> Callable[[Mapping[str, Array]], dict[str, Array]] | None:
        if not self.trial.family.is_binary or len(self.cohort.patients.columns) or self.enrolled:
            return None
        arms, data = self._alike()
        _, firsts, positions = np.unique(arms, return_index=True, return_inverse=True)
        return partial(as_totals, positions, {k: v[firsts.repeat(2)] for k, v in data.items()})

    def _alike(self) -> tuple[Array, dict[str, Array]]:
        """The arms and the pm.Data of patients who have no covariates."""
        data, _ = self._covariates(self.cohort.pool[:, np.zeros(self.plan.size, dtype=int)])
        return assigned(self.ratio, self.plan.size, 0 * self.ratio), data

    def _risks_by_arm(self, truth: Mapping[str, Array]) -> Array:
        eta = self.cohort.pool[:, 0, 0] @ self._coefficients(truth)
        return self.trial.family.level_of(eta, eta)

    def under_way(self, seen: Any, at_risk: Any) -> tuple[dict[str, Array], "PlanSimulator"]:
        enrolled = read_enrolled(self.plan, self.trial, self.cohort, self.ratio, seen, at_risk)
        continued = replace(self, enrolled=enrolled)
        return continued.placeholders(), continued
