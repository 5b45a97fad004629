"""A model in words, as the pages of analyses and of designs show it."""

from dataclasses import dataclass

import pandas as pd

from pymc_npp.normalizer.fitted import Normalizer


@dataclass(frozen=True)
class ModelDescription:
    variables: pd.DataFrame  # the role, size and distribution of each
    sources: pd.DataFrame  # the patients and the a0 of each; empty if nothing is borrowed
    normalizer: Normalizer | None
    patients: float  # in the current data, or NaN
    is_a0_from_data: bool
