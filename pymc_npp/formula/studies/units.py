"""Doubts about the units of a column."""

from collections.abc import Iterator

import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.studies.columns import is_number, spelling, typed_column
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import Studies

# Populations seldom differ by so much, and weeks and days, or years and months, differ by more.
OTHER_UNIT = 5.0
_FEWEST_ROWS = 10
# In ADaM these have the unit of AVAL.
_LIKE_AVAL = ("AVAL", "BASE", "CHG")


def stated_unit_doubts(name: str, studies: Studies) -> Iterator[Doubt]:
    """CDISC states the unit of a column in another, whose name adds a U."""
    wanted = "AVALU" if name.upper() in _LIKE_AVAL else f"{name.upper()}U"
    first_study: dict[str, tuple[str, str]] = {}
    for study in studies:
        for column in (each for each in study.frame.columns if each.upper() == wanted):
            for unit in typed_column(study, column).dropna().unique():
                if isinstance(unit, str) and unit:
                    first_study.setdefault(spelling(unit).removesuffix("s"), (unit, study.name))
    if len(first_study) > 1:
        stated = ", and ".join(f"{unit!r} in {where}" for unit, where in first_study.values())
        yield Doubt(
            [name, wanted], f"{wanted} gives {name!r} the unit {stated}.", "Convert it to one."
        )


def size_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """Another unit changes a covariate's size and its spread alike."""
    parts = studies.split(column) if is_number(column) else {}
    for study in list(parts)[1:]:
        small, large = sorted([next(iter(parts)), study], key=lambda k: parts[k].abs().mean())
        sizes = [parts[k].abs().mean() for k in (small, large)]
        if not sizes[0] or (parts[large].isin([0, 1]).all() and parts[small].isin([0, 1]).all()):
            continue
        has_spread = min(parts[k].nunique() for k in (small, large)) > 1
        is_wider = not has_spread or parts[large].std() > OTHER_UNIT * parts[small].std()
        if sizes[1] > OTHER_UNIT * sizes[0] and is_wider:
            yield Doubt(
                [str(column.name)],
                f"The column {column.name!r} is {sizes[1] / sizes[0]:.3g} times as large in "
                f"{studies[large].name} as in {studies[small].name}.",
                "If their units differ, convert one.",
                is_of_size=True,
            )


def overlap_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """Another origin, as of a centred age or of Fahrenheit, leaves two studies no value alike."""
    parts = studies.split(column) if is_number(column) else {}
    parts = {k: part for k, part in parts.items() if part.nunique() >= _FEWEST_ROWS}
    for study in list(parts)[1:]:
        low, high = sorted([next(iter(parts)), study], key=lambda k: parts[k].min())
        if parts[low].max() < parts[high].min():
            yield Doubt(
                [str(column.name)],
                f"The column {column.name!r} is at most {listed([parts[low].max()])} in "
                f"{studies[low].name}, and at least {listed([parts[high].min()])} in "
                f"{studies[high].name}.",
                "If their units or origins differ, convert one.",
                is_of_size=True,
            )
