"""Doubts about how a column is coded: its labels, its codes, and its marks for a missing value."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.values import as_label
from pymc_npp.formula.studies.columns import as_numbers, has_labels, is_blank, is_number, spelling
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import Studies

_MOST_NUMERIC_LEVELS = 12  # more labels than this that spell numbers are measurements
_MOST_CODES, _LARGEST_CODE = 6, 9
_MISSING_WORDS = {".", "?", "na", "n/a", "#n/a", "nan", "<na>", "null"}
_MISSING_NUMBERS = re.compile(r"-?(9{1,6}|9{1,5}8|88+|77+)(\.9+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*\d,\d+")
_FEWEST_ROWS = 10  # with fewer, nothing stands out from the rest


def coding_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """Those that hold however the formula uses the column."""
    if has_labels(column):
        known = column[~is_blank(column)]
        yield from _numbers_as_labels(known, studies)
        yield from _spellings(known, studies)
    elif is_number(column):
        yield from _marks_of_missing(column, studies)


def level_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """For a covariate, whose values must mean the same in every study."""
    known = column[~is_blank(column)]
    parts = studies.split(known if has_labels(known) else known.astype(float))
    seen = {study: set(part.unique()) for study, part in parts.items()}
    for study in list(parts)[1:]:
        first = next(iter(parts))
        own = seen[study]
        theirs = seen[first]
        if has_labels(column):
            differ = not own & theirs
        else:
            differ = _is_coded(parts[study]) and _is_coded(parts[first]) and _recoded(own, theirs)
        # One value in each study is a mark of the study, and no other coding.
        if differ and len(own | theirs) > 2:
            yield Doubt(
                [str(column.name)],
                f"The column {column.name!r} has the levels {_shown(own)} in "
                f"{studies[study].name}, and {_shown(theirs)} in {studies[first].name}.",
                "Code it alike in both.",
            )


def _recoded(own: set[float], theirs: set[float]) -> bool:
    """As 0 and 1 may be 1 and 2. Counts differ between studies too, but in no such way."""
    shifted = {code - min(own) + min(theirs) for code in own}
    return own != theirs and (shifted == theirs or len(own) == len(theirs) == 2 or not own & theirs)


def _is_coded(values: pd.Series) -> bool:
    """Whether these are a few small whole numbers, which come again and again."""
    distinct = values.unique().astype(float)
    is_small = (distinct % 1 == 0).all() and np.abs(distinct).max() <= _LARGEST_CODE
    return bool(is_small and len(distinct) <= min(_MOST_CODES, len(values) / 2))


def text_term_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """For a column that is a term as it stands, and so becomes a factor."""
    if column.dtype == object and as_numbers(column).nunique() > _MOST_NUMERIC_LEVELS:
        first = studies[studies.study_of_row[column.first_valid_index()]]
        yield Doubt(
            [str(column.name)],
            f"The column {column.name!r} of {first.name} holds numbers as text.",
            "Convert it to numbers or, if it is a factor, to a Categorical.",
        )


def site_doubts(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """Unrelated studies each number their sites from 1, but seldom give them the same names."""
    first_study: dict[str, int] = {}
    for study, part in studies.split(column).items():
        numbered = [label for label in part.unique() if re.search(r"\d", label)]
        if shared := sorted(label for label in numbered if label in first_study):
            yield Doubt(
                [str(column.name)],
                f"The column {column.name!r} has {listed(shared, 4)} both in "
                f"{studies[first_study[shared[0]]].name} and in {studies[study].name}, and a "
                "label is taken for one site.",
                f"If each study numbers its own, pass separate={column.name!r}.",
            )
            return
        first_study |= dict.fromkeys(numbered, study)


def _shown(values: set[Any]) -> str:
    return listed(sorted(map(as_label, values)))


def _numbers_as_labels(known: pd.Series, studies: Studies) -> Iterator[Doubt]:
    name = str(known.name)
    labels = pd.Series(known.unique(), dtype=object)
    texts = labels.map(as_label)
    has_comma = texts.str.fullmatch(_DECIMAL_COMMA.pattern).astype(bool)
    spells_number = as_numbers(labels).notna()
    is_missing_word = texts.str.casefold().isin(_MISSING_WORDS)

    def found(flags: pd.Series) -> str:
        where = studies.where(known.isin(labels[flags]), known.index)
        return f"{listed(labels[flags], 3)} for {where}"

    if has_comma.any() and (has_comma | spells_number).mean() > 0.5:
        yield Doubt(
            [name],
            f"The column {name!r} holds numbers with commas, such as {found(has_comma)}.",
            "Read the file with decimal=',' or thousands=','.",
        )
    elif spells_number.sum() > _MOST_NUMERIC_LEVELS and not spells_number.all():
        yield Doubt(
            [name],
            f"The column {name!r} holds numbers, but has {found(~spells_number)}.",
            "Make those numbers, or missing.",
        )
    elif is_missing_word.any():
        yield Doubt(
            [name],
            f"The column {name!r} has the level {found(is_missing_word)}.",
            "If that marks a missing value, make it missing.",
        )


def _spellings(known: pd.Series, studies: Studies) -> Iterator[Doubt]:
    by_spelling: dict[str, Any] = {}
    for label in known.unique():
        other = by_spelling.setdefault(spelling(label), label)
        if other != label:
            yield Doubt(
                [str(known.name)],
                f"The column {known.name!r} has the levels {other!a} and {label!a}, the last for "
                f"{studies.where(known == label, known.index)}. They differ only in case, "
                "spacing, accents or a stop.",
                "Spell them alike.",
            )


def _marks_of_missing(column: pd.Series, studies: Studies) -> Iterator[Doubt]:
    """Such as -99 or 999, where it lies apart from all the other values of its study."""
    for part in studies.split(column).values():
        for end in {part.min(), part.max()} if len(part) >= _FEWEST_ROWS else ():
            if _MISSING_NUMBERS.fullmatch(as_label(end)) and _lies_apart(end, part):
                yield Doubt(
                    [str(column.name)],
                    f"The column {column.name!r} is {end:g} for "
                    f"{studies.where(part == end, part.index)}, far from its other values.",
                    "If that marks a missing value, make it missing.",
                )


def _lies_apart(end: float, part: pd.Series) -> bool:
    # A study may have a second mark, such as 98 beside 99.
    rest = part[abs(part - end) > (0.15 * abs(end) if abs(end) > 10 else 0)]
    if not all(_MISSING_NUMBERS.fullmatch(as_label(v)) for v in part.drop(rest.index).unique()):
        return False
    if rest.nunique() < 2:
        return False
    if end < 0 <= rest.min():
        return True
    gap = max(rest.min() - end, end - rest.max())
    span = rest.max() - rest.min()
    # A count may well reach 9, and a skewed measurement may once be 99.
    is_plausible = abs(end) < 10 or (part == end).sum() == 1
    return bool(gap > (2 if is_plausible else 0.75) * span)
