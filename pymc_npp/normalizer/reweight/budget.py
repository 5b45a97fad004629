"""Bound all the work of a fit, by counting the points at which the model is evaluated."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.target import Target

_EVALUATIONS_PER_DRAW = 10
_LEAST_EVALUATIONS = 200_000


class BudgetSpentError(ValueError):
    """The budget ran out before the walk down reached the smallest a0."""


class Budget:
    """A limit on evaluations of the model. Draws, pilots, chains and searches for modes all count.

    It is consulted between steps of bounded size, so that threads cannot change where a run ends.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.spent = 0
        self._lock = threading.Lock()

    @staticmethod
    def for_draws(max_draws: int) -> "Budget":
        return Budget(_LEAST_EVALUATIONS + _EVALUATIONS_PER_DRAW * max_draws)

    @contextmanager
    def lending(self, evaluations: int) -> Iterator["Budget"]:
        """Set some evaluations aside for one part of the work. Those it does not use come back."""
        loan = Budget(evaluations)
        self.limit -= loan.limit
        try:
            yield loan
        finally:
            self.limit += loan.limit
            self.spent += loan.spent

    @property
    def is_spent(self) -> bool:
        return self.spent >= self.limit

    def metered(self, target: Target) -> Target:
        """Return the target with its evaluations charged to this budget."""

        def counted(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(points: Array, *a0: Any) -> Any:
                with self._lock:
                    self.spent += points.size // target.dimension
                return function(points, *a0)

            return call

        return replace(
            target, evaluate=counted(target.evaluate), at_own_a0=counted(target.log_densities)
        )

    def error(self, lowest: float, reached: float) -> BudgetSpentError:
        bound = float(f"{reached * 1.05:.2g}")
        remedy = f"Pass a0_min={bound:g}, or raise" if bound < 1 else "Simplify the model, or raise"
        return BudgetSpentError(
            f"The budget of {self.limit:,} evaluations of the model was spent before a0 in "
            f"[{lowest:g}, {reached:.2g}) was covered. {remedy} max_draws."
        )
