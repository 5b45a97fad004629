"""Write a trial's parameters and linear predictors into the model that is open."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.common import Array, listed
from pymc_npp.formula.families import WIDTH, Gaussian, Repeated
from pymc_npp.formula.frames import CURRENT
from pymc_npp.formula.priors import Graph, Priors
from pymc_npp.formula.terms import Term, dependent_columns
from pymc_npp.formula.trial import Trial

_INTERCEPT = Term("Intercept", frozenset(), np.array([0]), ["Intercept"])
_RESERVED = """Intercept effect bias sigma alpha shape baseline current historical a0 chain draw
mean_difference risk_difference risk_ratio odds_ratio rate_ratio hazard_ratio survival_difference
rmst_difference"""


def _new_sites(sd: str | None, count: int, values: dict[str, Any]) -> Graph:
    return pm.Normal.dist(0, 1 if sd is None else values[sd], shape=count)


@dataclass
class Predictor:
    """A parameter is made when a study first needs it, and once more for each if it is separate."""

    trial: Trial
    given: Any
    separate: Sequence[str]
    # The variable behind each parameter, by its key and the study that owns it.
    names: dict[tuple[str, int], str] = field(default_factory=dict)
    _made: dict[tuple[str, int], Graph] = field(default_factory=dict)

    def __post_init__(self) -> None:
        trial, reserved = self.trial, _RESERVED.split()
        self.terms = {"Intercept": _INTERCEPT}
        for term in trial.design.terms:
            self.terms[
                "effect" if term is trial.effect else term.name + "_" * (term.name in reserved)
            ] = term
        own = [
            *self.terms,
            *trial.family.extras,
            *(f"{group}_sd" for group in trial.parsed.groups),
        ]
        aliases = {term.name: key for key, term in self.terms.items()}
        aliases |= {trial.treatment: "effect"} if trial.treatment else {}
        aliases |= {key: key for key in own}
        self.priors = Priors(
            self.given, {k.replace(" ", ""): v for k, v in aliases.items()}, reserved
        )
        self._separate = set[str]()
        for name in self.separate:
            if name == "baseline" and "horizon" in trial.family.options:
                self._separate |= {"Intercept", *trial.family.extras}
            else:
                self._separate.add(
                    name if name in trial.parsed.groups else self.priors.known(name, "separate")
                )
        self._require_identified()
        if isinstance(trial.family, Repeated):
            trial.family.visit_dim = self._visit_dim()

    def _visit_dim(self) -> str:
        return self.priors.dim(
            str(self.trial.visit), list(self.trial.table[self.trial.visit].cat.categories)
        )

    @property
    def arm_dims(self) -> tuple[str, ...]:
        treated = self.trial.arms[1:]
        return (self.priors.dim(str(self.trial.treatment), treated),) if len(treated) > 1 else ()

    def _require_identified(self) -> None:
        trial, columns, labels = self.trial, [], []
        for key, term in self.terms.items():
            owners = range(len(trial.studies.frames)) if key in self._separate else [None]
            for study in owners:
                rows = (trial.data["study"] == study).to_numpy() | (study is None)
                for at, label in zip(term.at, term.labels, strict=True):
                    if (column := trial.design.matrix[:, at] * rows).any() or study is None:
                        columns.append(column)
                        labels.append(
                            label if study is None else f"{label} of {trial.studies.name(study)}"
                        )
        if dependent := [labels[k] for k in dependent_columns(np.column_stack(columns))]:
            cause = (
                f"is collinear with {listed(dependent[:-1])}"
                if dependent[1:]
                else "has no patients"
            )
            raise trial.parsed.error(
                f"{dependent[-1]!r} {cause}, in {trial.studies.name(CURRENT)} and any "
                "history, so no "
                "data can tell its coefficient. Drop a term, merge levels, or separate less."
            )

    def is_separate(self, key: str) -> bool:
        return key in self._separate

    def _owner(self, key: str, study: int) -> tuple[int, str]:
        """The study whose parameter this one uses, and that parameter's name."""
        if study == CURRENT or key not in self._separate:
            return CURRENT, key
        labels = self.trial.studies.labels
        return study, f"{key}_{'historical' if labels is None else labels[study - 1]}"

    def extras(self, study: int) -> dict[str, Graph]:
        for key in self.trial.family.extras:
            owner, name = self._owner(key, study)
            if (key, owner) not in self._made:
                made = self.trial.family.extra(self.priors, key, self.priors.unused(name))
                self._made[key, owner] = made
                self.names[key, owner] = made.name or pm.modelcontext(None).free_RVs[-1].name
        return {
            key: self._made[key, self._owner(key, study)[0]] for key in self.trial.family.extras
        }

    def _lower(self, key: str) -> list[str]:
        """The terms that a default prior takes this one apart from, as age is from the intercept.

        The controls' terms stay apart from the treatment's, so a history of controls needs none.
        """
        term, treatment = self.terms[key], self.trial.treatment
        earlier = list(self.terms)[: list(self.terms).index(key)]
        return [
            name
            for name in earlier
            if (columns := self.terms[name].columns) - {self.trial.visit} <= term.columns
            and (treatment in columns) == (treatment in term.columns)
            and (
                self.trial.visit not in columns
                or name == "effect"
                or self.trial.visit in term.columns
            )
        ]

    def _centering(self, key: str) -> tuple[dict[str, Array], Array]:
        """Its regression on those terms, and the unit of what is left: two sds, or a step.

        They come from the history wherever it shows them, so that a protocol can state them.
        """
        term, lower, matrix = self.terms[key], self._lower(key), self.trial.design.matrix
        at = np.concatenate([*(self.terms[name].at for name in lower), term.at])
        old = matrix[self.trial.data["study"] != CURRENT]
        rows = matrix if not len(old) or dependent_columns(old[:, at]) else old
        base, own = rows[:, at[: -len(term.at)]], rows[:, term.at]
        sizes = np.linalg.norm(base, axis=0)
        slopes = np.linalg.lstsq(base / sizes, own)[0] / sizes[:, None]
        is_step = np.array([len(np.unique(column)) == 2 for column in own.T])
        left = (own - base @ slopes)[base.any(axis=1) | (not lower)]
        ends = np.cumsum([len(self.terms[name].at) for name in lower])
        return dict(zip(lower, np.split(slopes, ends), strict=False)), np.where(
            is_step, np.ptp(own, axis=0), 2 * left.std(axis=0)
        )

    def coefficient(self, key: str, study: int) -> Graph:
        """As a vector, in the order of its columns."""
        owner, name = self._owner(key, study)
        if (key, owner) in self._made:
            return self._made[key, owner]
        term, family, scale = self.terms[key], self.trial.family, self.trial.family.scale()
        if key == "effect":
            # formulaic's columns run through the arms first.
            dims = (*([self._visit_dim()] if self.trial.visit else []), *self.arm_dims)
        else:
            dims = (self.priors.dim(f"{term.name}_level", term.labels),) if len(term.at) > 1 else ()
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims]
        parts, meaning = [], ""
        if self.priors.given(key, is_coefficient=True) is None:
            higher = [other for other in self.terms if key in self._lower(other)]
            parts = [
                pt.dot(self._centering(other)[0][key], self.coefficient(other, owner))
                .reshape(shape)
                .T
                for other in higher
            ]
            meaning = f", at the mean of {', '.join(higher)}" if higher else ""
            if (
                key == "Intercept"
                and (beside := family.in_intercept(self.extras(owner)))[0] is not None
            ):
                parts, meaning = [*parts, beside[0]], beside[1] + meaning
        center, width = (scale.center, scale.width) if key == "Intercept" else (0.0, scale.spread)
        unit = scale.unit / (
            np.ones(()) if key == "Intercept" else self._centering(key)[1].reshape(shape).T
        )
        less = sum(parts[1:], parts[0]) if parts else None
        made = self.priors.coefficient(
            key, self.priors.unused(name), dims[::-1], center, unit, width, less, meaning
        )
        self.names[key, owner] = made.name
        self._made[key, owner] = made.T.reshape((len(term.at),))
        return self._made[key, owner]

    def intercepts(self, group: str, study: int) -> list[tuple[list[Any], Graph, list[Graph]]]:
        """Some levels, their variable, and any sd by which it is multiplied.

        A site that only the current trial has gets a variable apart, which C need not cover.
        """
        (sd_owner, sd_name), (owner, name) = (
            self._owner(key, study) for key in (f"{group}_sd", group)
        )
        family = self.trial.family
        if (f"{group}_sd", sd_owner) not in self._made:
            sd_name, scale = self.priors.unused(sd_name), family.scale()
            # With no history to give the outcome's unit, its own sd does.
            unit = self.extras(sd_owner).get("sigma") if scale.spread > WIDTH else None
            self._made[f"{group}_sd", sd_owner] = self.priors.positive(
                f"{group}_sd", sd_name, 0.4 * scale.unit, 1.0, unit
            )
        sd = self._made[f"{group}_sd", sd_owner]
        self.names[f"{group}_sd", sd_owner] = sd.name
        # A normal outcome says much of each site, which suits centred effects. Others say little.
        own_sd, factors, tail = (
            (sd, [], "") if isinstance(family, Gaussian) else (1.0, [sd], "_standard")
        )
        labels, studies = self.trial.table[group], self.trial.data["study"]
        labels = labels[studies == study] if group in self._separate else labels
        is_old = labels.isin(labels[studies != CURRENT]) & (group not in self._separate)
        found = []
        for suffix, among in (("_shared", labels[is_old]), ("", labels[~is_old])):
            levels = list(among.cat.remove_unused_categories().cat.categories)
            if not (studies[among.index] == study).any():
                continue
            if (key := (f"1|{group}{suffix}", owner)) not in self._made:
                dim = self.priors.dim(f"{name}{suffix}", levels)
                stem = self.priors.unused(f"{name}{suffix}_intercept{tail}")
                self._made[key] = pm.Normal(stem, 0, own_sd, dims=dim)
                self.priors.words[stem] = (
                    f"Normal(0, 1), and then times {sd_name}" if tail else f"Normal(0, {sd_name})"
                )
            found.append((levels, self._made[key], factors))
        return found

    def parameters(self) -> dict[str, Any]:
        """Those of the current trial, each with the variables in which the history shows it."""
        trial, found = self.trial, dict[str, Any]()
        for (key, owner), name in self.names.items():
            if owner == CURRENT:
                columns = trial.design.matrix[:, self.terms[key].at if key in self.terms else [0]]
                shown = [
                    k
                    for k in range(1, len(trial.studies.frames))
                    if columns[trial.rows_of(k)].any(axis=0).all()
                ]
                if (
                    key not in self._separate
                    and columns[trial.data["study"] != CURRENT].any(axis=0).all()
                ):
                    shown = [CURRENT]
                found[name] = [self.names[key, self._owner(key, k)[0]] for k in shown]
        for group in trial.parsed.groups:
            for levels, variable, factors in self.intercepts(group, CURRENT):
                sd = None if factors else self.names[f"{group}_sd", CURRENT]
                is_shared = variable is self._made.get((f"1|{group}_shared", CURRENT))
                found[variable.name] = (
                    [variable.name] if is_shared else partial(_new_sites, sd, len(levels))
                )
        return found

    def linear(self, matrix: Array, study: int) -> Graph:
        used = [key for key, term in self.terms.items() if matrix[:, term.at].any()]
        columns = np.concatenate([self.terms[key].at for key in used])
        return pt.dot(
            matrix[:, columns], pt.concatenate([self.coefficient(key, study) for key in used])
        )

    def eta(self, rows: Array, study: int, matrix: Array | None = None) -> Graph:
        """Without the offset."""
        total = self.linear(self.trial.design.matrix[rows] if matrix is None else matrix, study)
        for group in self.trial.parsed.groups:
            for levels, variable, factors in self.intercepts(group, study):
                at = pd.Index(levels).get_indexer(self.trial.table[group].iloc[rows].astype(object))
                total += pt.mul(variable[at.clip(min=0)], (at >= 0).astype(float), *factors)
        return total
