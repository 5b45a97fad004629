"""Match a summary's published means to the covariates of the trial's patients."""

import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language.evaluation import unknown_functions
from pymc_npp.formula.language.syntax import Node, columns_of, parse
from pymc_npp.formula.language.values import Value, as_label
from pymc_npp.formula.studies.columns import (
    as_numbers,
    has_labels,
    is_number,
    plain_label,
    spelling,
)
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.labels import NO, YES
from pymc_npp.formula.summaries.placing import Placed
from pymc_npp.formula.trial import TrialData

_LEVEL = re.compile(r"(.+?)\[(.+)\]")  # as in sex[F]
_SEXES = {"sex", "gender", "male", "female", "males", "females", "men", "women"}


class Mean(NamedTuple):
    name: str
    columns: list[str]  # of the data
    values: Array  # for each of the trial's patients
    published: float


def averaged_covariates(trial: TrialData) -> list[str]:
    """The columns that a published arm is averaged over. An exposure is the arm's own."""
    offsets = () if trial.family.has_exposure else trial.formula.offsets
    names = columns_of(*trial.formula.variables, *offsets)
    return [name for name in names if name not in trial.placing]


def read_means(
    trial: TrialData, patients: pd.DataFrame, placed: Placed
) -> tuple[list[Mean], list[str]]:
    """Also list the names that are of no covariate, unless they may have been meant for one."""
    study = trial.studies[placed.study].name
    covariates = averaged_covariates(trial)
    found: list[Mean] = []
    unused = []
    for name, given in _known(placed.summary.means):
        try:
            mean = _read_mean(trial, patients[covariates], name, given)
        except ValueError as error:
            raise ValueError(f"In {study}, {error}") from None
        if mean is not None:
            found.append(mean)
        elif name not in trial.placing:
            unused.append(name)
    matched = {column for mean in found for column in mean.columns}
    for covariate in (name for name in covariates if name not in matched):
        # A table may have any other columns, but a curve has only means.
        strays = [
            name
            for name in unused
            if placed.summary.has_patients or _resembles(name, patients[covariate])
        ]
        if strays:
            finding = (
                f"In {study}, {strays[0]!r} is no covariate of the formula, and {covariate!r} has "
                "no published mean."
            )
            remedy = f"If it is that mean, name it {covariate!r}, or '{covariate}[level]'."
            trial.doubts.settle([Doubt([covariate, strays[0]], finding, remedy)])
    return found, unused


def _known(means: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A dict gives the share of each level, and a gap is a mean that was not published."""
    for name, given in means.items():
        if isinstance(given, Mapping | pd.Series):
            yield from _known({f"{name}[{as_label(k)}]": v for k, v in given.items()})
        elif np.ndim(given) or not (pd.isna(given) or given == ""):
            yield name, plain_label(given)


def _read_mean(trial: TrialData, patients: pd.DataFrame, name: str, given: Any) -> Mean | None:
    level = _level_named(name, patients)
    if name in patients:
        column = patients[name]
        if isinstance(given, str) and has_labels(column):
            return Mean(f"{name}[{given}]", [name], _is_level(column, given), 1.0)
        columns, values = [name], _numbers(column)
    elif level is not None:
        columns, values = [level[0]], _is_level(patients[level[0]], level[1])
    elif (node := _expression(name, patients)) is not None:
        value = trial.evaluator.rows(node, patients)
        if value.has_labels or value.data.ndim > 1:
            raise ValueError(f"{name!r} has no mean. Give that of a number, or a level's share.")
        columns, values = columns_of(node), value.data
    else:
        return None
    if not isinstance(given, numbers.Real) or not np.isfinite(float(given)):
        raise ValueError(f"the mean of {name!r} is {given!r}. Give one number.")
    if np.isnan(values).any():
        raise ValueError(f"{name!r} has a mean, but some of the trial lack it. Leave it out.")
    return Mean(name, columns, values, float(given))


def _level_named(name: str, patients: pd.DataFrame) -> tuple[str, str] | None:
    """The column and the level of sex[F] or, as R's coefficients are named, of sexF."""
    if (match := _LEVEL.fullmatch(name)) and match[1] in patients:
        return match[1], match[2]
    for column in map(str, patients.columns):
        level = name.removeprefix(column)
        is_factor = name.startswith(column) and not is_number(patients[column])
        if is_factor and level in Value.of_column(patients[column]).as_factor().levels_used():
            return column, level
    return None


def _numbers(column: pd.Series) -> Array:
    """Labels count if they are numbers, or yes and no."""
    if not has_labels(column):
        return column.to_numpy(float, na_value=np.nan)
    words = pd.Series(Value.of_column(column).texts()).str.casefold()
    if words.isin(YES | NO | {""}).all():
        return words.isin(YES).to_numpy(float)
    values = as_numbers(column)
    if values.isna().any():
        example = f"{column.name}[{as_label(column.dropna().iloc[0])}]"
        raise ValueError(
            f"{column.name!r} has labels, and so no mean. Give a level's share, as {example!r}."
        )
    return values.to_numpy()


def _is_level(column: pd.Series, level: str) -> Array:
    texts = Value.of_column(column).texts()
    wanted = level.upper() if column.dtype == "boolean" else level
    if wanted not in texts:
        raise ValueError(
            f"{column.name!r} has the level {level!r}, which no patient of the trial has. Choose "
            f"from: {listed(pd.unique(texts))}."
        )
    return np.asarray(texts == wanted, dtype=float)


def _expression(text: str, patients: pd.DataFrame) -> Node | None:
    """Such as log(nodes) or age > 65, if it reads only these covariates."""
    try:
        node = parse(text)
    except ValueError:
        return None
    columns = columns_of(node)
    is_of_covariates = bool(columns) and set(columns) <= set(patients)
    return node if is_of_covariates and not unknown_functions(node) else None


def _resembles(name: str, covariate: pd.Series) -> bool:
    """As Age and meanage do age, pct_high a risk with that level, and female does sex."""
    words = {spelling(name), *re.findall(r"[^\W_]+", name.casefold())}
    stem = spelling(covariate.name)
    if len(stem) > 2 and stem in spelling(name):
        return True
    own = {stem, *(_SEXES if stem in _SEXES else ())}
    if has_labels(covariate):
        own |= {spelling(label) for label in covariate.dropna().unique()} - YES - NO
    return bool(words & own)
