"""What the user asked of `from_formula`, checked before any data are read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.formula.families import FAMILIES
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.language.evaluation import require_known_functions
from pymc_npp.formula.language.syntax import Column, Node, arguments_of, columns_of, is_call
from pymc_npp.formula.language.terms import Formula, Product, read_formula
from pymc_npp.formula.studies.doubts import as_names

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
    horizon: float | None
    breaks: Any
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
        options["horizon"] = number_between("horizon", options["horizon"], 0, np.inf)
    formula = _with_arms_and_visits(formula, treatment, options["visit"])
    require_known_functions(formula)
    _require_outcome_unread(formula)
    is_vague = default_priors == "vague"
    sds = dict(between) if isinstance(between, Mapping) else dict.fromkeys(as_names(between))
    apart = as_names(separate)
    return Request(
        formula, kind, treatment, control, apart, sds, vouch, is_vague, borrows, **options
    )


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
