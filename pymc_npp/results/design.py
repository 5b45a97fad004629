"""The records of designs. The public classes that extend them document the fields."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_npp.results.cross_check import CrossCheck
from pymc_npp.results.description import ModelDescription


@dataclass(frozen=True)
class Protocol:
    """A design in words. It holds none of the data."""

    model: ModelDescription
    scenarios: pd.DataFrame
    analyses: pd.DataFrame
    bounds: list[list[float | None]]  # for success and for futility, at each analysis
    nulls: list[bool | None]  # whether the claim is false in each scenario; None if it varies
    code: dict[str, str]
    settings: dict[str, Any]
    versions: dict[str, str]
    compared: dict[str, str]  # each analysis of a comparison, in words
    binding: bool
    plan: list[str]  # in words, for a planned model
    quantities: tuple[str, ...] = ()  # the name of each element of the quantity


@dataclass(frozen=True, eq=False, repr=False)
class CharacteristicsRecord:
    table: pd.DataFrame
    trials: pd.DataFrame
    random_seed: int
    comparison: pd.DataFrame | None
    problems: tuple[str, ...]
    description: Protocol
    cross_check: CrossCheck | None = None
    claims: pd.DataFrame | None = None
    looks: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class SearchRecord:
    size: Any
    threshold: Any
    a0: Any
    table: pd.DataFrame
    characteristics: CharacteristicsRecord | None
    conclusion: str
    alpha: float
    power: float
    random_seed: int
