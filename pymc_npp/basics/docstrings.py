"""The opening lines that the examples in docstrings share."""

from collections.abc import Iterable
from typing import Any

_MODEL = """>>> import pymc as pm, pymc_npp as npp
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     _ = pm.Binomial("pilot", n=100, p=p, observed=20)
    ...     _ = pm.Binomial("trial", n=200, p=p, observed=20)"""
_BORROWING = _MODEL + '\n    >>> borrowing = npp.borrow(model, "pilot", random_seed=1)'
_DESIGN = f"""{_BORROWING}
    >>> scenarios = {{"null": {{"p": 0.3}}, "hoped": {{"p": 0.2}}}}
    >>> rule = {{"quantity": "p", "claim": "< 0.3", "threshold": 0.975, "random_seed": 1}}"""
_SEARCH = """>>> import pymc as pm, pymc_npp as npp
    >>> def build(size):
    ...     with pm.Model() as model:
    ...         pm.Binomial("events", size, pm.Beta("p", 1, 1), observed=0)
    ...     return model
    >>> goal = dict(null={"p": 0.3}, alternative={"p": 0.1}, alpha=0.05, power=0.8)
    >>> found = npp.find_design(build, [15, 30, 45], quantity="p", claim="< 0.3", **goal)"""


def fill_examples(members: Iterable[Any]) -> None:
    """In their docstrings, put the opening lines in place of a mark such as ``>>> <model>``."""
    openings = {"model": _MODEL, "borrowing": _BORROWING, "design": _DESIGN, "search": _SEARCH}
    for member in members:
        for name, lines in openings.items():
            mark = f">>> <{name}>"
            text = member.__doc__ or ""
            if mark not in text:
                continue
            # Python 3.13 removes the indentation of docstrings.
            if f"    {mark}" not in text:
                lines = lines.replace("\n    ", "\n")
            member.__doc__ = text.replace(mark, lines)
