"""What the user asked of `from_formula`, checked before any data are read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.formula.families import FAMILIES
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.families.piecewise import given_starts
from pymc_npp.formula.language.evaluation import require_known_functions
from pymc_npp.formula.language.syntax import (
    Column,
    Node,
    arguments_of,
    columns_of,
    is_call,
    parse,
    walk,
)
from pymc_npp.formula.language.terms import Formula, Product, read_formula
from pymc_npp.formula.studies.doubts import as_names

MOST_HORIZONS = 20
_DEFAULT_PRIORS = ("vague", "weakly_informative")
_PATIENT = re.compile(r"u?subj(ect)?[_.]?(id)?|(pat(ient)?|participant|person)[_.]?(id)?|p?t?id")


@dataclass(frozen=True, eq=False)
class Request:
    formula: Formula
    family: type[Family]
    treatment: str | None
    control: Any
    separate: tuple[str, ...]
    between: Mapping[str, Any]  # the sd between studies of each name, or None for the default
    vouch: Any
    is_vague: bool
    borrows: bool  # False if there is no history, or a0 is fixed at 0
    by: tuple[str, ...]  # the columns of subgroups
    horizon: float | tuple[float, ...] | None
    breaks: Any
    effect_breaks: tuple[float, ...]
    subject: str | None
    visit: str | None

    @property
    def patient_group(self) -> str | None:
        """The column of a random intercept, if it is named as one of patients."""
        return next((g for g in self.formula.groups if _PATIENT.fullmatch(g.casefold())), None)

    @property
    def exposure(self) -> str | None:
        """The column of times at risk, if the offset of a count is just its log."""
        if not self.family.has_exposure or len(self.formula.offsets) != 1:
            return None
        inner = arguments_of(self.formula.offsets[0])
        is_plain = is_call(self.formula.offsets[0], "log") and len(inner) == 1
        return inner[0].text if is_plain and isinstance(inner[0], Column) else None


def read_request(
    text: Any,
    family: Any,
    treatment: str | None,
    control: Any,
    separate: Any,
    vouch: Any,
    default_priors: str,
    borrows: bool,
    between: Any = None,
    by: Any = None,
    **options: Any,
) -> Request:
    """The options are those that only some families take."""
    formula = read_formula(text)
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family must be one of {listed(FAMILIES)}, not {family!r}.")
    kind = FAMILIES[family]
    given = [name for name, v in options.items() if v is not None]
    if unused := [name for name in given if name not in kind.options]:
        raise ValueError(f"family={family!r} has no use for {listed(unused)}. Leave it out.")
    if "visit" in kind.options and not {"subject", "visit"} <= set(given):
        raise ValueError(
            f"family={family!r} needs the columns subject= and visit=, of data in long form."
        )
    if treatment is None and control is not None:
        raise ValueError("control names an arm of the treatment. Pass that column as treatment=.")
    if default_priors not in _DEFAULT_PRIORS:
        raise ValueError(
            f"default_priors must be one of {listed(_DEFAULT_PRIORS)}, not {default_priors!r}."
        )
    if options["horizon"] is not None:
        options["horizon"] = _read_horizon(options["horizon"])
    options["effect_breaks"] = _read_effect_breaks(options.get("effect_breaks"), treatment)
    formula = _with_arms_and_visits(formula, treatment, options["visit"])
    formula = _with_one_strata(formula, kind)
    _require_slopes_of_treatment(formula, treatment)
    require_known_functions(formula)
    _require_outcome_unread(formula)
    is_vague = default_priors == "vague"
    sds = dict(between) if isinstance(between, Mapping) else dict.fromkeys(as_names(between))
    apart = as_names(separate)
    subgroups = _read_by(by, formula, treatment, options["visit"])
    return Request(
        formula,
        kind,
        treatment,
        control,
        apart,
        sds,
        vouch,
        is_vague,
        borrows,
        subgroups,
        **options,
    )


def _read_horizon(given: Any) -> float | tuple[float, ...]:
    if np.ndim(given) == 0:
        return number_between("horizon", given, 0, np.inf)
    if not 0 < len(given) <= MOST_HORIZONS:
        raise ValueError(f"horizon lists {len(given):,} times. Give from 1 to {MOST_HORIZONS}.")
    return tuple(dict.fromkeys(number_between("horizon", time, 0, np.inf) for time in given))


def _read_effect_breaks(given: Any, treatment: str | None) -> tuple[float, ...]:
    if given is None:
        return ()
    if treatment is None:
        raise ValueError("effect_breaks needs arms. Pass their column as treatment=.")
    return tuple(given_starts(given, "effect_breaks")[1:].tolist())


def _read_by(
    given: Any, formula: Formula, treatment: str | None, visit: str | None
) -> tuple[str, ...]:
    """The groups of an (arm | region) are subgroups too."""
    names = as_names(given)
    if names and treatment is None:
        raise ValueError("by gives the effect in subgroups. Pass the arms' column as treatment=.")
    outcomes = [name for name in columns_of(*formula.outcomes) if name not in formula.covariates]
    if unfit := [name for name in names if name in (treatment, visit, *outcomes)]:
        raise ValueError(
            f"by names {listed(unfit)}, but a subgroup must be known at baseline. Each arm and "
            "visit has its own figures already, so leave that out."
        )
    return tuple(dict.fromkeys([*names, *(group for _, group in formula.slopes)]))


def _require_slopes_of_treatment(formula: Formula, treatment: str | None) -> None:
    for slope, group in formula.slopes:
        if slope != treatment:
            raise formula.error(
                f"only the treatment's effect can differ at random, and {slope!r} is not the "
                f"treatment. Write (1 | {group}), or pass treatment={slope!r}."
            )


def _with_one_strata(formula: Formula, family: type[Family]) -> Formula:
    """As in R, strata(a) + strata(b) is strata(a, b)."""
    roots = [*formula.outcomes, *formula.variables, *formula.offsets]
    calls = [node for root in roots for node in walk(root) if is_call(node, "strata")]
    if not calls:
        return formula
    if not family.has_curves:
        raise formula.error(
            "strata() gives each stratum a baseline hazard, which only a survival family has. To "
            "adjust for its column, write that as a term."
        )
    is_alone = all(len(term) == 1 for term in formula.terms if set(term) & set(calls))
    if any((call,) not in formula.terms for call in calls) or not (is_alone or len(calls) == 1):
        raise formula.error("strata() must be added as a term. Write one, as in + strata(a, b).")
    if len(calls) == 1:
        return formula
    columns = tuple(dict.fromkeys(each for call in calls for each in arguments_of(call)))
    joined = parse(f"strata({', '.join(map(_spelled, columns))})")
    others = [term for term in formula.terms if term[0] not in calls]
    return replace(formula, terms=tuple(sorted([*others, (joined,)], key=len)))


def _spelled(node: Node) -> str:
    """A column's text lacks the backticks that an awkward name needs."""
    is_awkward = isinstance(node, Column) and not node.text.isidentifier()
    return f"`{node.text}`" if is_awkward else node.text


def _with_arms_and_visits(formula: Formula, treatment: str | None, visit: str | None) -> Formula:
    """Both are factors as they stand. Each visit has a mean, and an effect."""
    placing = tuple(Column(name) for name in (treatment, visit) if name is not None)

    def plain(node: Node) -> Node:
        inner = arguments_of(node)
        is_wrapped = is_call(node, "factor", "as.factor", "C") and len(inner) == 1
        return inner[0] if is_wrapped and inner[0] in placing else node

    terms: list[Product] = [tuple(dict.fromkeys(map(plain, term))) for term in formula.terms]
    if treatment is not None:
        arm = Column(treatment)
        others = [node for term in terms for node in term if node != arm]
        has_effect = any(arm in term and set(term) <= set(placing) for term in terms)
        if not has_effect or treatment in [*columns_of(*others, *formula.offsets), *formula.groups]:
            raise formula.error(
                "the treatment must be a term as it stands, and inside no function. Write "
                f"+ {treatment}, or for an interaction {treatment} * x."
            )
    if visit is not None:
        terms = [(Column(visit),), placing, *(t for t in terms if not set(t) <= set(placing))]
    distinct: dict[frozenset[Node], Product] = {}
    for term in sorted(terms, key=len):
        distinct.setdefault(frozenset(term), term)
    return replace(formula, terms=tuple(distinct.values()))


def _require_outcome_unread(formula: Formula) -> None:
    """A baseline may stand on both sides, as in I(y - base) ~ base."""
    for outcome in formula.outcomes:
        own = columns_of(outcome)
        if own and set(own) <= set(formula.covariates):
            raise formula.error(
                f"the right side reads the outcome {listed(own)}, which would bias every effect. "
                "Keep only what was known at baseline."
            )
