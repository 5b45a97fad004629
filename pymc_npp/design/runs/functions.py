"""Digests of the user's functions, which do not change with the version of Python."""

import ast
import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_DEEPEST = 12
_DATA = (str, int, float, tuple, list, dict, np.ndarray, np.generic)


def digests(value: Any) -> list[str | None]:
    """Of the values that its functions read, and of their source, or None if some is lost."""
    functions: list[types.FunctionType] = []
    read = list(_tokens(value, frozenset(), functions))
    sources = [_source(function) for function in functions]
    texts = ["\0".join(read), None if None in sources else repr(sources)]
    return [text and hashlib.sha256(text.encode()).hexdigest() for text in texts]


def _source(function: types.FunctionType) -> list[str] | None:
    """Its syntax tree, without names of its own, comments, docstring or layout."""
    code = function.__code__
    with contextlib.suppress(OSError, SyntaxError):
        found = [
            node
            for node in ast.walk(ast.parse("".join(inspect.findsource(code)[0])))
            if isinstance(node, ast.Lambda | ast.FunctionDef)
            and getattr(node, "name", "<lambda>") == code.co_name
            and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
        ]
        parts = [
            [node.body]
            if isinstance(node, ast.Lambda)
            else node.body[bool(ast.get_docstring(node)) :]
            for node in found
        ]
        nodes = [node for body in parts for part in body for node in ast.walk(part)]
        return [_spelled(node) for node in nodes] or None
    return None


def _spelled(node: ast.AST) -> str:
    value = node.value if isinstance(node, ast.Constant) else getattr(node, "attr", None)
    return f"{type(node).__name__} {getattr(node, 'id', value)!r}"


def _tokens(
    value: Any, outer: frozenset[int], functions: list[types.FunctionType]
) -> Iterator[str]:
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        yield repr(value.item() if isinstance(value, np.generic) else value)
    elif (
        hasattr(value, "__array__") and not isinstance(value, type) and not hasattr(value, "owner")
    ):
        array = np.asarray(value)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        yield f"{array.shape}{hashlib.sha256(content).hexdigest()}"
    elif id(value) not in outer and len(outer) < _DEEPEST:
        if isinstance(value, types.FunctionType):
            functions.append(value)
        yield "("
        for part in _parts(value):
            yield from _tokens(part, outer | {id(value)}, functions)
        yield ")"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping | list | tuple):
        return list(value.items() if isinstance(value, Mapping) else value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        codes = list(_with_inner(value.__code__))
        names = sorted({name for code in codes for name in code.co_names} & set(value.__globals__))
        numbers = sorted({c for code in codes for c in code.co_consts if isinstance(c, float)})
        # Functions from elsewhere are a library's, and are known by the name in the source.
        used = [
            each
            for each in map(value.__globals__.get, names)
            if not (callable(each) and hasattr(each, "__name__"))
            or getattr(each, "__module__", None) == value.__module__
        ]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [numbers, value.__defaults__, value.__kwdefaults__, cells, used]
    if (
        isinstance(value, types.ModuleType)
        or hasattr(value, "owner")
        or hasattr(value, "named_vars")
    ):
        return []
    # Of any other object or class, its public settings and what calling it does.
    attributes = {} if isinstance(value, type) else dict(vars(type(value)))
    attributes |= getattr(value, "__dict__", {})
    settings = {k: v for k, v in attributes.items() if isinstance(v, _DATA) and k[:1] != "_"}
    call = attributes.get("__call__")
    return [settings, call if isinstance(call, types.FunctionType) else None]


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)
