"""A formula and its data frames, read into one table, one design and one family."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed, number_between, warn_accuracy
from pymc_npp.formula import families, survival
from pymc_npp.formula.arms import read_arms, read_visits, require_patients_in_arms
from pymc_npp.formula.families import Family
from pymc_npp.formula.frames import CURRENT, Studies, complete_rows
from pymc_npp.formula.outcomes import Outcomes
from pymc_npp.formula.syntax import Parsed
from pymc_npp.formula.terms import Design, Term, require_labels, require_sound_levels
from pymc_npp.formula.weights import row_weights

FAMILIES: dict[str, type[Family]] = {
    "gaussian": families.Gaussian,
    "bernoulli": families.Bernoulli,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "negativebinomial": families.NegativeBinomial,
    "weibull": survival.Weibull,
    "piecewise": survival.Piecewise,
    "mmrm": families.Repeated,
}


@dataclass(frozen=True, eq=False)
class Trial:
    """`table` and `data` have a row for each one that is analysed, under its place in the stack."""

    parsed: Parsed
    studies: Studies
    family: Family
    table: pd.DataFrame  # the columns that the formula reads
    data: (
        pd.DataFrame
    )  # the outcomes, `offset`, `study` and `weight`; for mmrm, `subject` and `visit`
    design: Design
    treatment: str | None
    visit: str | None
    left_out: pd.DataFrame

    def rows_of(self, study: int) -> Array:
        return np.flatnonzero(self.data["study"] == study)

    def by_study_and_arm(self) -> Any:
        arms = self.table[self.treatment].cat.codes if self.treatment else 0 * self.data["study"]
        return self.data.assign(row=np.arange(len(arms))).groupby([self.data["study"], arms])

    def title(self, study: int, arm: int) -> str:
        return self.studies.title(study) + (f": {self.arms[arm]}" if self.arms else "")

    @cached_property
    def arms(self) -> list[Any]:
        return [] if self.treatment is None else list(self.table[self.treatment].cat.categories)

    @cached_property
    def effect(self) -> Term | None:
        own = {self.treatment, self.visit} - {None}
        return next((t for t in self.design.terms if self.treatment and t.columns == own), None)


def read_trial(
    parsed: Parsed,
    studies: Studies,
    family: str,
    treatment: str | None,
    control: Any,
    balance: Any,
    **options: Any,
) -> Trial:
    """The options are those that only some families take."""
    if (kind := FAMILIES.get(family) if isinstance(family, str) else None) is None:
        raise ValueError(f"family must be one of {listed(FAMILIES)}, not {family!r}.")
    if unused := [
        name for name, v in options.items() if v is not None and name not in kind.options
    ]:
        raise ValueError(f"family={family!r} has no use for {listed(unused)}. Leave it out.")
    subject, visit, horizon = options["subject"], options["visit"], options["horizon"]
    if "visit" in kind.options and None in (subject, visit):
        raise ValueError(
            "family='mmrm' needs the columns subject= and visit=, of data in long form."
        )
    if treatment is None and control is not None:
        raise ValueError("control names an arm of the treatment. Pass that column as treatment=.")
    _complete_terms(parsed, treatment, visit)

    special = {} if treatment is None else {treatment: read_arms(studies, treatment, control)}
    special |= {} if visit is None else {visit: read_visits(studies, visit)}
    names = [name for name in [*parsed.names, subject] if name is not None]
    stacked = {
        n: special[n] if n in special else studies.stacked(n, is_id=n in (subject, *parsed.groups))
        for n in names
    }
    require_labels(parsed, pd.DataFrame(stacked))
    # A missed visit is no fault of the data.
    excused = sorted(parsed.outcomes[0].columns) if visit else []
    table, left_out = complete_rows(studies, pd.DataFrame(stacked), excused)
    for name in table.columns[table.dtypes == "category"].drop(treatment, errors="ignore"):
        table = table.assign(**{name: table[name].cat.remove_unused_categories()})
        if name not in (subject, *parsed.groups):
            require_sound_levels(name, table[name], studies)
    if treatment is not None:
        require_patients_in_arms(table[treatment], studies)

    outcomes = Outcomes(parsed, table, studies)
    data = kind.read(outcomes)
    data["offset"], data["study"] = (
        sum(map(outcomes.numbers, parsed.offsets), 0.0),
        studies.study_of_row[table.index],
    )
    data["weight"] = row_weights(balance, studies, subject)[table.index]
    if visit is not None:
        data["subject"] = table.groupby(
            [data["study"], subject], observed=True, sort=False
        ).ngroup()
        data["visit"] = table[visit].cat.codes
        _require_one_row_a_visit(table, data, studies, subject, treatment)
    if horizon is not None:
        horizon = number_between("horizon", horizon, 0, np.inf)
        if horizon > (longest := data["y"].max()) and not studies.is_planned:
            warn_accuracy(
                f"The horizon {horizon:g} lies beyond the longest time, {longest:g}, so the "
                "estimands there are extrapolated. Give an earlier one, in the unit of the times.",
                UserWarning,
            )
    made = kind(data[data["study"] != CURRENT], horizon, options["breaks"])
    return Trial(
        parsed,
        studies,
        made,
        table,
        data,
        Design(parsed, table, studies),
        treatment,
        visit,
        left_out,
    )


def _complete_terms(parsed: Parsed, treatment: str | None, visit: str | None) -> None:
    """The arm and the visit are factors as they stand. Each visit has a mean, and an effect."""
    plain = {name: parsed.column(name) for name in (treatment, visit) if name is not None}
    wrapped = {
        f"{f}({atom.code})": atom for f in ("factor", "as_factor", "C") for atom in plain.values()
    }
    parsed.terms = [tuple(wrapped.get(atom.code, atom) for atom in term) for term in parsed.terms]
    codes = [{atom.code for atom in term} for term in parsed.terms]
    if treatment is not None:
        arm = plain[treatment].code
        is_hidden = any(
            treatment in a.columns and a.code != arm for term in parsed.terms for a in term
        )
        if is_hidden or not any(
            arm in each and each <= {a.code for a in plain.values()} for each in codes
        ):
            raise parsed.error(f"the treatment must be a term as it stands. Write + {treatment}.")
    if visit is not None:
        own = {atom.code for atom in plain.values()}
        rest = [term for term, each in zip(parsed.terms, codes, strict=True) if not each <= own]
        parsed.terms = [*dict.fromkeys([(plain[visit],), tuple(plain.values())]), *rest]


def _require_one_row_a_visit(
    table: pd.DataFrame, data: pd.DataFrame, studies: Studies, subject: str, treatment: str | None
) -> None:
    if (twice := data.duplicated(["subject", "visit"], keep=False)).any():
        raise ValueError(
            f"One {subject!r} has a visit twice, for {studies.where(twice, table.index)}. Keep one "
            "row for each patient and visit."
        )
    if (
        treatment
        and (
            moved := table[treatment].cat.codes.groupby(data["subject"]).transform("nunique") > 1
        ).any()
    ):
        raise ValueError(
            f"One {subject!r} has several values of {treatment!r}, for "
            f"{studies.where(moved, table.index)}. Give each patient one arm, and a label "
            "of their own."
        )
