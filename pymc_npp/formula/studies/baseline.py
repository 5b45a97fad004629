"""The baseline table: each covariate, by study and arm, as the model has read it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_npp.basics.digits import shown
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.studies.columns import is_number

_MOST_LEVELS = 20
_MOST_CODES = 5


def baseline_table(covariates: pd.DataFrame, groups: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Each group has the number of patients behind some rows of `covariates`."""
    rows = {"patients": [f"{sizes.sum():,.0f}" for sizes in groups.values()]}
    covariates = covariates.loc[np.concatenate([sizes.index for sizes in groups.values()])]
    for name, column in covariates.items():
        if is_number(column) and not _holds_codes(column):
            rows[f"{name}, mean (sd)"] = [_mean(column, sizes) for sizes in groups.values()]
        else:
            factor = Value.of_column(column).as_factor()
            levels = factor.levels_used()
            texts = pd.Series(factor.texts(), column.index)
            for level in levels[:_MOST_LEVELS]:
                label = f"{name} = {level}" if level else f"{name} blank"
                rows[f"{label}, n (%)"] = _shares(texts == level, groups)
            if others := levels[_MOST_LEVELS:]:
                rows[f"{name}, other levels, n (%)"] = _shares(texts.isin(others), groups)
        if column.isna().any():
            rows[f"{name} missing, n (%)"] = _shares(column.isna(), groups)
    return pd.DataFrame(rows.values(), pd.Index(rows, name="characteristic"), list(groups))


def _holds_codes(column: pd.Series) -> bool:
    """A few whole numbers, such as grades, are counted as a factor's levels are."""
    return bool(column.nunique() <= _MOST_CODES and (column.dropna() % 1 == 0).all())


def _mean(column: pd.Series, sizes: pd.Series) -> str:
    values = column[sizes.index].dropna()
    weights = sizes[values.index]
    if not weights.sum():
        return "-"
    mean = np.average(values, weights=weights)
    sd = np.sqrt(weights @ (values - mean) ** 2 / max(weights.sum() - 1, 1))
    if values.nunique() == 1:
        return f"{shown(values.iloc[0])} (0)"
    return f"{shown(mean, sd)} ({shown(sd, sd)})"


def _shares(flags: pd.Series, groups: Mapping[str, pd.Series]) -> list[str]:
    counts = [(sizes @ flags[sizes.index], max(sizes.sum(), 1)) for sizes in groups.values()]
    return [f"{count:,.0f} ({100 * count / total:.1f})" for count, total in counts]
