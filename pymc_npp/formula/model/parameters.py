"""The parameters of a formula model, in the model that is open."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.language.matrix import Term
from pymc_npp.formula.model.between import MAY_DIFFER, Varying, sd_between, write_varying
from pymc_npp.formula.model.centring import Centring
from pymc_npp.formula.model.history_rows import HistoryRows
from pymc_npp.formula.model.identification import require_identified
from pymc_npp.formula.model.sites import SiteLayout, Sites, write_deviations, write_intercepts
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


class Parameters:
    """Each has a key, such as "effect". It is made when a study first needs it.

    The studies use the current trial's variable, unless that key is separate, or may differ between
    them.
    """

    def __init__(self, trial: TrialData, given_priors: Any) -> None:
        self.trial = trial
        self.terms = {"Intercept": _INTERCEPT}
        for term in trial.design.terms:
            is_reserved = term.name in (*_RESERVED, *trial.family.extras)
            key = f"{term.name}_" if is_reserved else term.name
            self.terms["effect" if term is trial.effect else key] = term
        groups, treatment = trial.formula.groups, trial.request.treatment
        aliases = {term.name: key for key, term in self.terms.items()}
        aliases |= {treatment: "effect"} if treatment else {}
        keys = [*self.terms, *trial.family.extras, *(f"{group}_sd" for group in groups)]
        for _, group in trial.formula.slopes:
            keys += [f"{group}_effect_sd", f"{group}_correlation"]
        aliases |= {key: key for key in keys}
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
        self._effects: dict[int, Graph] = {}  # by owner, with all their dims
        self._sites: dict[str, Sites] = {}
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
            if key == "effect" and self.trial.family.periods:
                raise ValueError(
                    "between='effect' needs one effect for all times. Leave out effect_breaks."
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

    def columns_in(self, matrix: Array) -> dict[str, Array]:
        """Those of each term that some rows of the design matrix have a use for."""
        return {k: matrix[:, t.at] for k, t in self.terms.items() if matrix[:, t.at].any()}

    def own_extras(self, study: int, terms: Mapping[str, Graph]) -> Extras:
        """Those of some patients, from the columns of their terms."""
        strata, family = self.trial.strata, self.trial.family
        in_stratum = None if strata is None else terms.get(strata.name)
        in_arm = terms.get("effect")
        effect = self.effect(study) if in_arm is not None and family.periods else None
        return family.of_patients(self.extras(study), in_stratum, in_arm, effect)

    def effect(self, study: int) -> Graph:
        """With its dims. It is only for an effect that is the same in all that share it."""
        self.coefficient("effect", study)
        return self._effects[self.owner("effect", study)]

    def coefficient(self, key: str, study: int) -> Graph:
        """As a vector, in the order of its columns. An effect by periods gives the first's."""
        owner = study if key in self.between else self.owner(key, study)
        if (key, owner) not in self._made:
            if key not in self.between:
                variable = self._with_its_prior(key, owner, self._stem(key, owner))
                self.names[key, owner] = variable.name
            elif owner == CURRENT:
                variable = self._varying(key).current
            else:
                variable = self._varying(key).of(owner)
            if key == "effect" and self.trial.family.periods:
                self._effects[owner] = variable
                variable = variable[..., 0]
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
        for key in family.baseline_keys or ():
            overall[key], name = family.extra(priors, key, priors.beside_terms(f"{key}_overall"))
            priors.titles[name] = key
            self._made[key, CURRENT] = overall[key]
        level = self._with_its_prior("Intercept", CURRENT, priors.beside_terms("Intercept_overall"))
        priors.titles[level.name] = "Intercept"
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
            if key not in self._derived:
                self.priors.titles[common.name] = f"the mean {key} of all studies"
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
            periods = self.trial.family.periods
            period_dims = (self.priors.dim("period", periods),) if periods else ()
            return (*self.arm_dims, *self._visit_dims, *period_dims)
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
        higher = self._centring.higher(key)
        beside = [
            self._with_dims(pt.dot(self._slopes(other, key), self.coefficient(other, owner)), dims)
            for other in higher
        ]
        meaning = f", at the mean of {', '.join(higher)}" if higher else ""
        part, words = family.in_intercept(extras, is_shared)
        strata = self.trial.strata
        if key == "Intercept":
            default = DefaultPrior(scale.intercept_width, scale.center, scale.unit)
            if part is not None and strata is not None:
                part = part[0] + pt.dot(self._slopes(strata.name, key)[0], part[1:] - part[0])
            beside = beside if part is None else [*beside, part]
            meaning = words + meaning
        else:
            is_treated = self.trial.request.treatment in self.terms[key].columns
            width = scale.effect_width if is_treated else scale.covariate_width
            units = self._with_dims(self._centring.of(key).units, dims)
            default = DefaultPrior(width, 0, scale.unit / units)
            if part is not None and self.terms[key] is strata:
                beside.append(self._with_dims(part[1:] - part[0], dims))
                meaning = words + meaning
        return default._replace(
            beside=sum(beside[1:], beside[0]) if beside else None,
            meaning=meaning,
            has_heavy_tails=scale.has_heavy_tails,
            widening=family.widening(extras) if is_shared else None,
        )

    def _slopes(self, higher: str, lower: str) -> Array:
        return self._centring.of(higher).slopes[lower]

    def _with_dims(self, columns: Graph, dims: tuple[str, ...]) -> Graph:
        """A value for each of a term's columns, in its coefficient's shape. Periods share one."""
        coords = pm.modelcontext(None).coords
        periods = tuple(self.trial.family.periods)
        shape = [1 if coords[dim] == periods else len(coords[dim]) for dim in reversed(dims)]
        return columns.reshape(shape).T

    def sites(self, study: int) -> list[Sites]:
        """Those that only the current trial has get a variable apart, which C need not cover."""
        found = []
        studies = self.trial.rows["study"]
        for group in self.trial.formula.groups:
            labels = self.trial.table[group]
            if group in self.separate:
                found += self._sites_among(labels[studies == study], study, study, is_shared=False)
                continue
            is_old = labels.isin(labels[studies != CURRENT])
            for is_shared in (True, False):
                among = labels[is_old == is_shared]
                if (studies[among.index] == study).any():
                    found += self._sites_among(among, CURRENT, study, is_shared)
        return found

    def _sites_among(self, labels: Any, owner: int, study: int, is_shared: bool) -> list[Sites]:
        """Their intercepts and, if the study has a use for them, the deviations of their effect."""
        group, rows = labels.name, self.trial.rows
        stem = self._stem(group, owner) + ("_shared" if is_shared else "")
        sd = self.site_sd(group, study)
        if (key := f"1 | {stem}") not in self._sites:
            layout = SiteLayout(group, list(labels.cat.remove_unused_categories().cat.categories))
            # Centred effects suit rows that say much of each site, and standard ones the others.
            is_standard = not self.trial.family.has_informative_rows
            self._sites[key] = write_intercepts(
                self.priors, layout, stem, sd, is_standard, is_shared
            )
        intercepts = self._sites[key]
        has_treated = rows["arm"][rows["study"] == study].any()
        if not (has_treated and self.has_slopes(group)):
            return [intercepts]
        if (key := f"effect | {stem}") not in self._sites:
            spread = self.effect_spread(group, study)
            self._sites[key] = write_deviations(self.priors, intercepts, stem, *spread)
        return [intercepts, self._sites[key]]

    def has_slopes(self, group: str) -> bool:
        return any(group == each for _, each in self.trial.formula.slopes)

    def site_sd(self, group: str, study: int) -> Graph:
        key = f"{group}_sd"
        made = key, self.owner(key, study)
        if made not in self._made:
            self._made[made] = self._sd(made, median=0.4)
            self.names[made] = self._made[made].name
        return self._made[made]

    def effect_spread(self, group: str, study: int) -> tuple[Graph, Graph]:
        """The sd of the effect between sites, and its correlation with their intercepts."""
        keys = f"{group}_effect_sd", f"{group}_correlation"
        of_sd, of_correlation = ((key, self.owner(key, study)) for key in keys)
        if of_sd not in self._made:
            self._made[of_sd] = self._sd(of_sd, median=0.3, dims=self.arm_dims)
        if of_correlation not in self._made:
            name = self.priors.unused(self._stem(*of_correlation))
            if (prior := self.priors.given(keys[1])) is None:
                prior, self.priors.words[name] = pm.Uniform.dist(-1, 1), "Uniform(-1, 1)"
            self._made[of_correlation] = self.priors.variable(prior, name, self.arm_dims)
        return self._made[of_sd], self._made[of_correlation]

    def _sd(self, made: tuple[str, int], median: float, dims: tuple[str, ...] = ()) -> Graph:
        """Its default `median` is in the outcome's unit, if that has one."""
        family = self.trial.family
        name = self.priors.unused(self._stem(*made))
        sigma = family.site_unit(self.extras(made[1]))
        unit = family.prior_scale(is_shared=True).unit if sigma is None else 1.0
        return self.priors.positive(made[0], name, median * unit, 1.0, sigma, dims)
