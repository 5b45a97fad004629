"""The table of numerical checks on a page."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_npp.basics.digits import shown_diagnostics

_ROW_NAMES = {
    "draws": "draws",
    "max_stderr": "largest standard error of the log integral",
    "min_ess": "fewest effective draws",
    "ess": "effective draws",
    "max_pareto_k": "largest Pareto k",
    "max_rhat": "largest R-hat of any chains",
    "rhat": "R-hat",
    "modes": "modes found",
}


def diagnostics_table(columns: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """`columns` has the diagnostics of each fit, by its title."""
    texts = {title: shown_diagnostics(figures) for title, figures in columns.items()}
    rows = {}
    for key, name in _ROW_NAMES.items():
        if any(key in figures for figures in columns.values()):
            rows[name] = {title: column.get(key, "") for title, column in texts.items()}
    return pd.DataFrame.from_dict(rows, orient="index")
