"""Read checkpoints of versions 1 and 2.

Their identities hold digests of bytecode, and densities at randomly drawn points. Only the parts
that no upgrade can change are compared here. A replay of the saved trials stands in for the rest.
"""

import dis
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.records import FIRST_RECORD, TRUTH, Field, Route

# What `sample_of_draws` gives with the NumPy under which these versions were written.
DRAWS = "113.396696"
# A function made of these alone has one digest on Python 3.11, 3.12 and 3.13.
_SILENT = (
    "RESUME",
    "COPY_FREE_VARS",
    "PUSH_NULL",
    "PRECALL",
    "CALL",
    "BINARY_SUBSCR",
    "RETURN_VALUE",
)
_SPELLED = ("LOAD_FAST", "LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")


class _UnknownError(Exception):
    """The digest of a value depends on the version of Python."""


def digest(value: Any) -> str | None:
    """As those versions took it, or None if that cannot be known."""
    try:
        return hashlib.sha256("\0".join(_tokens(value)).encode()).hexdigest()
    except _UnknownError:
        return None


def _tokens(value: Any) -> Iterator[str]:
    if value is None or isinstance(value, str | int | float | np.generic):
        yield repr(value)
        return
    yield type(value).__name__
    if isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    else:
        for part in _parts(value):
            yield from _tokens(part)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping | list | tuple):
        return list(value.items() if isinstance(value, Mapping) else value)
    if isinstance(value, types.FunctionType) and sys.version_info < (3, 14):
        code, known = value.__code__, value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [known[name] for name in code.co_names if name in known]
        if not any(map(callable, used)):
            return [code, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, types.CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname not in _SILENT]
        if all(step.opname in (*_SPELLED, "BINARY_OP", "COMPARE_OP") for step in steps):
            return [step.argrepr if step.opname == "BINARY_OP" else step.argval for step in steps]
    raise _UnknownError


def _version_1_columns(sources: int) -> list[int]:
    """Where its columns stand in a row of today: it had one analysis, at one stage."""
    fields = [Field.ESTIMATE, Field.LOWER, Field.UPPER, *range(len(Field), len(Field) + sources)]
    first = [FIRST_RECORD + Field.SUCCESS, FIRST_RECORD + Field.ROUTE, TRUTH]
    return [*first, *(FIRST_RECORD + field for field in fields)]


def widened(old: Array) -> Array:
    sources = old.shape[1] - len(_version_1_columns(0))
    rows = np.full((len(old), FIRST_RECORD + len(Field) + sources), np.nan)
    rows[:, _version_1_columns(sources)] = old
    # It said only whether a trial was reweighted.
    rows[:, FIRST_RECORD + Field.ROUTE] = Route.NUTS + old[:, 1] * (Route.POOL - Route.NUTS)
    rows[:, FIRST_RECORD + Field.FUTILITY] = 0 * old[:, 0]
    return rows


def narrowed(rows: Array) -> Array:
    old = rows[:, _version_1_columns(rows.shape[1] - FIRST_RECORD - len(Field))]
    old[:, 1] = (old[:, 1] != Route.NUTS) + 0 * old[:, 1]
    return old
