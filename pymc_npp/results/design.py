"""The records of designs. The public classes that extend them document the fields."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.results.cross_check import CrossCheck
from pymc_npp.results.description import ModelDescription

# The labels of two analyses, in a comparison or a trade-off.
OWN, NO_BORROWING = "model", "no borrowing"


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
    trade_off: pd.DataFrame | None = None
    by_drift: pd.DataFrame | None = None
    level: str | None = None  # the estimand that has the control's level, such as "risk_by_arm"
    compared: dict[str, str] = field(default_factory=dict)  # the rows of the trade-off, in words


def level_words(level: str | None) -> str:
    """As a protocol has it, in which a risk is a rate."""
    return "control " + str(level).partition("_")[0].replace("risk", "rate")


def level_at(curve: pd.DataFrame, drift: float, level: str | None) -> str | None:
    """The control's level at a drift, from one analysis's rows of `by_drift`. None if unknown."""
    if "control_level" not in curve:
        return None
    value = np.interp(drift, curve["drift"], curve["control_level"])
    if str(level).startswith("risk"):
        return f"{100 * value:.0f}%" if 0.1 <= value <= 0.99 else f"{100 * value:.3g}%"
    # Enough digits to tell the drifts apart, however far from 0 the level lies.
    spread = np.ptp(curve["control_level"]) or abs(value)
    digits = 3 + int(np.log10(max(abs(value) / (spread + 1e-300), 1)))
    return f"{float(f'{value:.{digits}g}'):,.12g}"
