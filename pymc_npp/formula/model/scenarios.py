"""Tell `like_history` where in the history each parameter of the current trial shows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import ArmFigures, Family
from pymc_npp.formula.model.between import MAY_DIFFER
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT


def scenario_sources(parameters: Parameters) -> dict[str, Any]:
    """For each, the variables whose mean it takes, a function that draws it, or a default."""
    found: dict[str, Any] = {
        name: _source(parameters, key)
        for (key, owner), name in parameters.names.items()
        if owner == CURRENT
    }
    for sites in parameters.sites(CURRENT):
        name = sites.variable.name
        sd = None if sites.is_standard else sites.sd.name
        if sites.layout.treated_arms:
            found[name] = []  # `Implied` makes these 0, unless they are given
        else:
            found[name] = [name] if sites.is_shared else partial(_new_sites, sd, sites.layout.width)
    return found


def _source(parameters: Parameters, key: str) -> Any:
    trial, history = parameters.trial, parameters.history
    histories = range(1, len(trial.studies))
    if key in parameters.separate:
        return [parameters.names[key, k] for k in histories if _shows(parameters, key, [k])]
    if _shows(parameters, key, histories):
        varying = parameters.varying.get(key)
        return [parameters.names[key, CURRENT] if varying is None else varying.common.name]
    if key in parameters.terms:
        reads = history.matrix[:, parameters.terms[key].at].any(axis=1)
        is_only_published = reads.any() and history.is_published[reads].all()
        return 0.0 if is_only_published and key not in MAY_DIFFER else []
    if arms := _tabled_arms(parameters):
        return trial.family.untold(key, arms) if key in trial.family.extras else np.nan
    return np.nan if trial.published else []


def _tabled_arms(parameters: Parameters) -> list[ArmFigures]:
    figures = [each.summary.figures for each in parameters.trial.published]
    return [each for each in figures if isinstance(each, ArmFigures)]


def _shows(parameters: Parameters, key: str, studies: Collection[int]) -> bool:
    """A summary shows a level or an effect, and no slope. A curve shows a baseline's shape too."""
    history = parameters.history
    is_own = np.isin(history.study, list(studies))
    of_patients = is_own & ~history.is_published
    if key not in parameters.terms:
        summaries = [p.summary for p in parameters.trial.published if p.study in studies]
        has_curve = any(each.has_patients for each in summaries)
        return bool(of_patients.any()) or (has_curve and key in parameters.trial.family.extras)
    rows = of_patients
    if key in MAY_DIFFER:
        # A treated arm tells neither the level nor the effect without some controls.
        has_controls = (is_own & (history.arm == 0)).any()
        is_contrast = history.matrix[:, 0] == 0
        rows = is_own if has_controls else of_patients | (is_own & is_contrast)
    return bool(history.matrix[np.ix_(rows, parameters.terms[key].at)].any(axis=0).all())


def _new_sites(sd: str | None, count: int, values: dict[str, Any]) -> Graph:
    return pm.Normal.dist(0, 1 if sd is None else values[sd], shape=count)


@dataclass(frozen=True)
class _Residuals:
    """A table's sd is that of all its patients, so sigma is what the slopes leave of it."""

    untold: dict[str, Callable[[float], float]]  # by name, from the variance that they explain
    covariates: dict[str, pd.DataFrame]  # of the trial's patients, by the name of their slope
    shares: Array

    @classmethod
    def of(cls, parameters: Parameters) -> "_Residuals | None":
        trial = parameters.trial
        arms = _tabled_arms(parameters)
        keys = [key for key in trial.family.extras if isinstance(_source(parameters, key), float)]
        if not (arms and keys):
            return None
        counts = trial.current_patients
        matrix = trial.design_under(counts.index, 0, trial.last_visit)
        return cls(
            {parameters.names[k, CURRENT]: partial(trial.family.untold, k, arms) for k in keys},
            {
                parameters.names[key, CURRENT]: pd.DataFrame(matrix[:, term.at], None, term.labels)
                for key, term in parameters.terms.items()
                if key not in MAY_DIFFER and (key, CURRENT) in parameters.names
            },
            counts.to_numpy(),
        )

    def left_by(self, given: Mapping[str, Any]) -> dict[str, float]:
        """Only slopes that are given as points count."""
        predictor = np.zeros(len(self.shares))
        for name, columns in self.covariates.items():
            slope = given.get(name, 0.0)
            is_labelled = isinstance(slope, Mapping | pd.Series)
            if not hasattr(slope, "owner") and (
                is_labelled or np.size(slope) in (1, columns.shape[1])
            ):
                predictor += _predictor(columns, slope)
        explained = float(np.cov(predictor, aweights=self.shares, ddof=0))
        found = {
            name: untold(explained) for name, untold in self.untold.items() if name not in given
        }
        return {name: value for name, value in found.items() if np.isfinite(value)}


@dataclass(frozen=True)
class _MeanOutcome:
    """Other slopes spread the patients otherwise, which moves their mean risk or rate."""

    family: Family
    covariates: dict[str, pd.DataFrame]  # of the history's patients, by the name of their slope
    patients: Array

    def intercept(
        self, centred: float, given: Mapping[str, Any], history: Mapping[str, Array]
    ) -> float:
        """The intercept that keeps the mean outcome. `centred` keeps the mean predictor."""
        old, new = np.zeros((2, len(self.patients)))
        for name in self.covariates.keys() & history.keys():
            old += _predictor(self.covariates[name], history[name])
            new += _predictor(self.covariates[name], given.get(name, history[name]))

        def level(eta: Array) -> float:
            return float(np.average(self.family.level_of(eta, eta), weights=self.patients))

        wanted = level(history["Intercept"] + old)
        reach = 1 + np.ptp(old) + np.ptp(new)
        return float(
            optimize.brentq(lambda x: level(x + new) - wanted, centred - reach, centred + reach)
        )


def _predictor(columns: pd.DataFrame, slope: Any) -> Array:
    """A vector of slopes may have labels."""
    if isinstance(slope, Mapping | pd.Series):
        slope = pd.Series(slope).reindex(columns.columns)
    return np.asarray((columns.to_numpy() * np.ravel(slope)).sum(axis=1))


@dataclass(frozen=True)
class Implied:
    """What follows from the values that a user gives to `like_history`."""

    # The shape of each coefficient by which the effect differs between patients.
    interactions: dict[str, tuple[int, ...]]
    # How far each parameter moves the history's level: by the mean of its covariate, for a slope.
    levers: dict[str, pd.Series]
    residuals: _Residuals | None
    # For a lever that each stratum has, the levels that must be given with it.
    needs: dict[str, list[str]]
    mean_outcome: _MeanOutcome | None

    @classmethod
    def of(cls, parameters: Parameters) -> "Implied":
        trial = parameters.trial
        model = pm.modelcontext(None)
        patients = parameters.history.patients
        old = parameters.history.matrix
        interactions: dict[str, tuple[int, ...]] = {}
        levers = {k: pd.Series([v]) for k, v in trial.family.levers().items()}
        needs, covariates = {}, {}
        if trial.strata is not None:
            needs = {
                key: ["Intercept", parameters.names[trial.strata.name, CURRENT]] for key in levers
            }
            levers = {}
        for key, term in parameters.terms.items():
            if key in ("Intercept", "effect") or (key, CURRENT) not in parameters.names:
                continue
            name = parameters.names[key, CURRENT]
            if trial.request.treatment in term.columns:
                interactions[name] = (len(term.at),) if model[name].ndim else ()
            elif patients.any() and trial.request.visit not in term.columns:
                means = np.average(old[:, term.at], axis=0, weights=patients)
                levers[name] = pd.Series(means, term.labels)
                covariates[name] = pd.DataFrame(old[patients > 0][:, term.at], None, term.labels)
        for sites in parameters.sites(CURRENT):
            if sites.layout.treated_arms:
                dims = model.named_vars_to_dims[sites.variable.name]
                interactions[sites.variable.name] = tuple(len(model.coords[dim]) for dim in dims)
        # A median time follows the mean predictor closely, and a normal mean does so exactly.
        mean_outcome = None
        if not (trial.family.has_curves or trial.family.is_linear):
            mean_outcome = _MeanOutcome(trial.family, covariates, patients[patients > 0])
        return cls(interactions, levers, _Residuals.of(parameters), needs, mean_outcome)

    def __call__(self, given: Mapping[str, Any], history: Mapping[str, Array]) -> dict[str, Any]:
        for name, levels in self.needs.items():
            if name in given and not set(levels) <= set(given):
                raise ValueError(
                    f"Another {name} would move each stratum's level. Give {listed(levels)} too."
                )
        found: dict[str, Any] = {}
        if "effect" in given:
            found = {name: np.zeros(shape)[()] for name, shape in self.interactions.items()}
        # Intercept is at age 0 and time 1, so it must move to keep the patients' level.
        for name in given:
            if name in self.levers and name in history and "Intercept" in history:
                lever = self.levers[name]
                move = _moved(lever, history[name]) - _moved(lever, given[name])
                found["Intercept"] = found.get("Intercept", history["Intercept"]) + move
        centred = found.get("Intercept")
        if self.mean_outcome and isinstance(centred, float) and np.isfinite(centred):
            found["Intercept"] = self.mean_outcome.intercept(centred, given, history)
        return found | (self.residuals.left_by(given) if self.residuals else {})


def _moved(lever: pd.Series, value: Any) -> Any:
    """A value may be a point, draws or a distribution, and a vector may have labels."""
    if isinstance(value, Mapping | pd.Series) and len(lever) > 1:
        value = pd.Series(value).reindex(lever.index).to_numpy(float)
    if not hasattr(value, "owner"):
        value = np.asarray(value, dtype=float)
    if len(lever) == 1:
        return value * lever.iloc[0]
    return (value * lever.to_numpy()).sum(axis=-1)
