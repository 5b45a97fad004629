"""Digests of functions and values, as versions 1 to 3 took them."""

import ast
import dis
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.design.runs.functions import Digests, ValueReader, cell_values, digests

# A function made of these steps alone has one digest on Python 3.11, 3.12 and 3.13.
_SILENT_STEPS = {
    *("RESUME", "COPY_FREE_VARS", "PUSH_NULL", "PRECALL"),
    *("CALL", "BINARY_SUBSCR", "RETURN_VALUE"),
}
_SPELLED_STEPS = {
    *("LOAD_FAST", "LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"),
    *("BINARY_OP", "COMPARE_OP"),
}


class _ReaderOfVersion3(ValueReader):
    """It read less of a function's source, and no methods or other modules of the user's."""

    def arguments(self, code: types.CodeType) -> Sequence[str]:
        return ()

    def fields(self, node: ast.AST) -> str:
        return ""

    def is_users(self, value: Any) -> bool:
        return False


def digests_of_version_3(value: Any) -> Digests:
    return digests(value, _ReaderOfVersion3())


class _DependsOnPythonError(Exception):
    """The digest of a value depends on the version of Python."""


def digest_of_version_1(value: Any) -> str | None:
    """It knows a function by its bytecode. None if another Python may have given another digest.

    Version 2 took the same, and so did versions 3 and 4 for the looks.
    """
    try:
        return hashlib.sha256("\0".join(_tokens(value)).encode()).hexdigest()
    except _DependsOnPythonError:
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
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.FunctionType) and sys.version_info < (3, 14):
        code, known = value.__code__, value.__globals__
        used = [known[name] for name in code.co_names if name in known]
        if not any(map(callable, used)):
            cells = list(cell_values(value))
            return [code, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, types.CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname not in _SILENT_STEPS]
        if all(step.opname in _SPELLED_STEPS for step in steps):
            return [step.argrepr if step.opname == "BINARY_OP" else step.argval for step in steps]
    raise _DependsOnPythonError
