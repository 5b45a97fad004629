"""The parameters of a formula model, in the model that is open."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Graph
from pymc_npp.formula.families.family import Extras
from pymc_npp.formula.language.matrix import Term
from pymc_npp.formula.model.between import MAY_DIFFER, Varying, sd_between, write_varying
from pymc_npp.formula.model.centring import Centring
from pymc_npp.formula.model.history_rows import HistoryRows
from pymc_npp.formula.model.identification import require_identified
from pymc_npp.formula.priors import DefaultPrior, Priors
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.summaries.population import population_of
from pymc_npp.formula.trial import TrialData

_INTERCEPT = Term("Intercept", frozenset(), np.array([0]), ["Intercept"])
# A term with one of these names gets an underscore after it.
_RESERVED = (
    *("Intercept", "effect", "bias", "sigma", "alpha", "shape", "baseline", "a0"),
    *("current", "historical", "chain", "draw"),
    *("mean_difference", "risk_difference", "survival_difference", "rmst_difference"),
    *("risk_ratio", "odds_ratio", "rate_ratio", "hazard_ratio"),
)


class Sites(NamedTuple):
    """Some random intercepts of one column."""

    group: str
    levels: list[Any]
    variable: Graph
    sd: Graph
    is_standard: bool  # whether the variable is still to be multiplied by the sd
    is_shared: bool  # whether a history has these sites

    @property
    def factors(self) -> list[Graph]:
        return [self.variable, self.sd] if self.is_standard else [self.variable]


class Parameters:
    """Each has a key, such as "effect". It is made when a study first needs it.

    The studies use the current trial's variable, unless that key is separate, or may differ between
    them.
    """

    def __init__(self, trial: TrialData, given_priors: Any) -> None:
        self.trial = trial
        self.terms = {"Intercept": _INTERCEPT}
        for term in trial.design.terms:
            key = f"{term.name}_" if term.name in _RESERVED else term.name
            self.terms["effect" if term is trial.effect else key] = term
        groups, treatment = trial.formula.groups, trial.request.treatment
        aliases = {term.name: key for key, term in self.terms.items()}
        aliases |= {treatment: "effect"} if treatment else {}
        aliases |= {k: k for k in [*self.terms, *trial.family.extras, *(f"{g}_sd" for g in groups)]}
        self.priors = Priors(given_priors, aliases, _RESERVED)
        self.separate = {
            name if name in groups else self.priors.key_of(name, "separate")
            for name in trial.separate
        }
        self.populations = [population_of(trial, each) for each in trial.published]
        self.history = HistoryRows.of(trial, self.populations)
        require_identified(trial, self.history, self.terms, self.separate)
        self._centring = Centring(trial, self.terms)
        self.between = self._read_between()
        self.varying: dict[str, Varying] = {}
        self._derived: dict[str, Graph] = {}  # a coefficient that has no prior of its own
        self._made: dict[tuple[str, int], Graph] = {}
        # The variable by which a scenario gives each, by its key and the study that owns it.
        self.names: dict[tuple[str, int], str] = {}
        # Made first, so that the dim has the column's name, and the visits' means give way.
        visits = trial.family.visits
        self._visit_dims = () if visits is None else (self.priors.dim(visits.name, list(visits)),)

    @property
    def arm_dims(self) -> tuple[str, ...]:
        treated = self.trial.arms[1:]
        treatment = str(self.trial.request.treatment)
        return (self.priors.dim(treatment, treated),) if len(treated) > 1 else ()

    def _read_between(self) -> dict[str, Any]:
        """The given sd between studies, by the key of each parameter that may differ."""
        found = {self.priors.key_of(k, "between"): v for k, v in self.trial.request.between.items()}
        for key in found:
            if key not in MAY_DIFFER:
                raise ValueError(
                    f"between takes {listed(MAY_DIFFER)}, not {key!r}. To give each study its own "
                    f"{key}, pass separate={key!r}."
                )
            # An intercept is at age 0, so with a slope for each study it would be no level.
            levers = self.trial.family.levers() if key == "Intercept" else {}
            if apart := self.separate & {key, *self._centring.higher(key), *levers}:
                raise ValueError(
                    f"between compares the studies' {key}, which it cannot do if {listed(apart)} "
                    "is separate. Leave out one of the two."
                )
            if not self.history.studies_with(self.terms[key].at):
                raise ValueError(
                    f"between names {key!r}, on which no history bears. Histories of controls "
                    "differ in 'Intercept', and published estimates in 'effect'."
                )
        return found

    def owner(self, key: str, study: int) -> int:
        """The study whose variable this one uses."""
        return study if key in self.separate else CURRENT

    def _stem(self, key: str, owner: int) -> str:
        if owner == CURRENT:
            return key
        labels = self.trial.studies.labels
        return f"{key}_{'historical' if labels is None else labels[owner - 1]}"

    def make(self, keys: Iterable[str], study: int) -> None:
        """A study's extras, and then these coefficients, so that every model has one order."""
        self.extras(study)
        for key in keys:
            self.coefficient(key, study)

    def extras(self, study: int) -> Extras:
        found = {}
        for key in self.trial.family.extras:
            made = key, self.owner(key, study)
            if made not in self._made:
                name = self.priors.unused(self._stem(*made))
                self._made[made], self.names[made] = self.trial.family.extra(self.priors, key, name)
            found[key] = self._made[made]
        return found

    def coefficient(self, key: str, study: int) -> Graph:
        """As a vector, in the order of its columns."""
        owner = study if key in self.between else self.owner(key, study)
        if (key, owner) not in self._made:
            if key not in self.between:
                variable = self._with_its_prior(key, owner, self._stem(key, owner))
                self.names[key, owner] = variable.name
            elif owner == CURRENT:
                variable = self._varying(key).current
            else:
                variable = self._varying(key).of(owner)
            self._made[key, owner] = variable.T.reshape((len(self.terms[key].at),))
        return self._made[key, owner]

    def _with_its_prior(self, key: str, owner: int, stem: str) -> Graph:
        if key in self._derived:
            return pm.Deterministic(self.priors.unused(stem), self._derived[key])
        dims = self._dims(key)
        prior = self.priors.given(key, is_coefficient=True)
        if prior is None:
            prior = self._default(key, owner, dims)
        return self.priors.coefficient(prior, self.priors.unused(stem), dims)

    def derive_baseline(
        self, solve: Callable[[Graph, Extras], tuple[Graph, Extras]], whose: str
    ) -> None:
        """Give the usual priors to some patients' overall baseline, and derive each one's."""
        family, priors = self.trial.family, self.priors
        overall = {}
        for key in family.baseline_keys:
            overall[key], _ = family.extra(priors, key, priors.beside_terms(f"{key}_overall"))
            self._made[key, CURRENT] = overall[key]
        level = self._with_its_prior("Intercept", CURRENT, priors.beside_terms("Intercept_overall"))
        self._derived["Intercept"], extras = solve(level, overall)
        for key, value in extras.items():
            dims = pm.modelcontext(None).named_vars_to_dims.get(overall[key].name)
            self._made[key, CURRENT] = pm.Deterministic(key, value, dims=dims)
            self.names[key, CURRENT] = key
        for variable in [level, *overall.values()]:
            priors.words[variable.name] += f", for the patients of {whose} taken together"

    def _varying(self, key: str) -> Varying:
        if key not in self.varying:
            stem = self.priors.beside_terms(f"{key}_common")
            common = self._with_its_prior(key, CURRENT, stem)
            unit = self.trial.family.between_unit(self.extras(CURRENT))
            sd = sd_between(self.priors, key, self.between[key], unit)
            studies = self.history.studies_with(self.terms[key].at)
            titles = {study: self.trial.studies[study].title for study in studies}
            self.varying[key] = write_varying(self.priors, key, common, sd, titles)
            self.names[key, CURRENT] = self.varying[key].current.name
        return self.varying[key]

    def _dims(self, key: str) -> tuple[str, ...]:
        """The first runs fastest through the columns."""
        term = self.terms[key]
        if key == "effect":
            return (*self.arm_dims, *self._visit_dims)
        return (self.priors.dim(f"{term.name}_level", term.labels),) if len(term.at) > 1 else ()

    def _is_shared(self, key: str, owner: int) -> bool:
        """Whether a history informs it, or a term whose prior it is part of."""
        if owner != CURRENT or not self.trial.request.is_vague:
            return True
        shared = [k for k in [key, *self._centring.lower[key]] if k not in self.separate]
        return any(self.history.studies_with(self.terms[k].at) for k in shared)

    def _default(self, key: str, owner: int, dims: tuple[str, ...]) -> DefaultPrior:
        family = self.trial.family
        is_shared = self._is_shared(key, owner)
        scale = family.prior_scale(is_shared)
        extras = self.extras(owner)
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in reversed(dims)]
        higher = self._centring.higher(key)
        beside = [
            pt.dot(self._centring.of(other).slopes[key], self.coefficient(other, owner))
            .reshape(shape)
            .T
            for other in higher
        ]
        meaning = f", at the mean of {', '.join(higher)}" if higher else ""
        if key == "Intercept":
            default = DefaultPrior(scale.intercept_width, scale.center, scale.unit)
            part, words = family.in_intercept(extras, is_shared)
            beside = beside if part is None else [*beside, part]
            meaning = words + meaning
        else:
            is_treated = self.trial.request.treatment in self.terms[key].columns
            width = scale.effect_width if is_treated else scale.covariate_width
            default = DefaultPrior(
                width, 0, scale.unit / self._centring.of(key).units.reshape(shape).T
            )
        return default._replace(
            beside=sum(beside[1:], beside[0]) if beside else None,
            meaning=meaning,
            has_heavy_tails=scale.has_heavy_tails,
            widening=family.widening(extras) if is_shared else None,
        )

    def sites(self, study: int) -> list[Sites]:
        """Those that only the current trial has get a variable apart, which C need not cover."""
        found = []
        studies = self.trial.rows["study"]
        for group in self.trial.formula.groups:
            sd = self.site_sd(group, study)
            labels = self.trial.table[group]
            if group in self.separate:
                found.append(self._sites(group, study, labels[studies == study], sd, False))
                continue
            is_old = labels.isin(labels[studies != CURRENT])
            for is_shared in (True, False):
                among = labels[is_old == is_shared]
                if (studies[among.index] == study).any():
                    found.append(self._sites(group, CURRENT, among, sd, is_shared))
        return found

    def site_sd(self, group: str, study: int) -> Graph:
        key = f"{group}_sd"
        family = self.trial.family
        made = key, self.owner(key, study)
        if made not in self._made:
            name = self.names[made] = self.priors.unused(self._stem(*made))
            sigma = family.site_unit(self.extras(made[1]))
            unit = family.prior_scale(is_shared=True).unit if sigma is None else 1.0
            self._made[made] = self.priors.positive(key, name, 0.4 * unit, 1.0, sigma)
        return self._made[made]

    def _sites(self, group: str, owner: int, labels: Any, sd: Graph, is_shared: bool) -> Sites:
        levels = list(labels.cat.remove_unused_categories().cat.categories)
        stem = self._stem(group, owner) + ("_shared" if is_shared else "")
        # Centred effects suit rows that say much of each site, and standard ones suit the others.
        is_standard = not self.trial.family.has_informative_rows
        if (made := (f"1 | {stem}", owner)) not in self._made:
            name = self.priors.unused(f"{stem}_intercept{'_standard' if is_standard else ''}")
            dim = self.priors.dim(stem, levels)
            self._made[made] = pm.Normal(name, 0, 1.0 if is_standard else sd, dims=dim)
            self.priors.words[name] = (
                f"Normal(0, 1), and then times {sd.name}"
                if is_standard
                else f"Normal(0, {sd.name})"
            )
        return Sites(group, levels, self._made[made], sd, is_standard, is_shared)
