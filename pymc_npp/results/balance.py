"""The record of a weighting. `Balance` extends it, and documents the fields."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class BalanceRecord:
    weights: pd.Series
    ess: Any
    table: pd.DataFrame
    strata: pd.DataFrame | None
    scores: pd.DataFrame
    problems: tuple[str, ...]
    method: str
    subject: str | None
    # For each history, a digest of each row's covariates, by which `from_formula` knows its rows.
    digests: dict[Hashable, pd.DataFrame]
    trial_digests: pd.DataFrame  # the same for each patient of the trial
