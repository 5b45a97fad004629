"""Digests of the user's functions, and of the values that they read."""

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_DEEPEST = 12
_DATA = (str, int, float, tuple, list, dict, np.ndarray, np.generic)


def digests(value: Any, version: int) -> list[str | None]:
    """Of the values that its functions read, of their source, and of their bytecode.

    The source is None if some is lost. `version` is that of the checkpoint, from 3 on.
    """
    reader = _Reader(version)
    read = "\0".join(reader.tokens(value, frozenset()))
    sources = [reader.source(function.__code__) for function in reader.functions]
    codes = [code for function in reader.functions for code in _with_inner(function.__code__)]
    steps = [(code.co_code, code.co_names, [*map(_constant, code.co_consts)]) for code in codes]
    texts = [read, None if None in sources else repr(sources), repr(steps)]
    hashes = [text and hashlib.sha256(text.encode()).hexdigest() for text in texts]
    return [*hashes, str(sys.version_info[:2])]


def are_alike(old: list[str | None], new: list[str | None]) -> bool:
    """Bytecode stands in for a source that is lost, but only on the same Python."""
    if old[1] and new[1]:
        return old[:2] == new[:2]
    return old[0] == new[0] and (old[3:] != new[3:] or old[2] == new[2])


def cell_values(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not yet bound
            yield cell.cell_contents


class _Reader:
    def __init__(self, version: int) -> None:
        self.functions, self._is_full = list[types.FunctionType](), version > 3

    def source(self, code: types.CodeType) -> list[str] | None:
        """Its syntax tree, without its name, comments, docstring or layout."""
        with contextlib.suppress(OSError, SyntaxError):
            found = [
                node
                for node in ast.walk(ast.parse("".join(inspect.findsource(code)[0])))
                if isinstance(node, ast.Lambda | ast.FunctionDef)
                and getattr(node, "name", "<lambda>") == code.co_name
                and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
            ]
            bodies = [
                [n.body] if isinstance(n, ast.Lambda) else n.body[bool(ast.get_docstring(n)) :]
                for n in found
            ]
            nodes = [node for body in bodies for part in body for node in ast.walk(part)]
            arguments = [*code.co_varnames[: code.co_argcount]] * (self._is_full and bool(nodes))
            return [*arguments, *map(self._spelled, nodes)] or None
        return None

    def _spelled(self, node: ast.AST) -> str:
        value = node.value if isinstance(node, ast.Constant) else getattr(node, "attr", None)
        # Empty fields are left out, since each Python adds some.
        fields = [
            (name, v if isinstance(v, str | int) else len(v) if isinstance(v, list) else 1)
            for name, v in ast.iter_fields(node)
            if v not in (None, [])
        ]
        details = repr(fields) * self._is_full
        return f"{type(node).__name__} {getattr(node, 'id', value)!r}{details}"

    def tokens(self, value: Any, outer: frozenset[int]) -> Iterator[str]:
        is_opaque = isinstance(value, type) or hasattr(value, "owner")
        if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
            yield repr(value.item() if isinstance(value, np.generic) else value)
        elif hasattr(value, "__array__") and not is_opaque:
            array = np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            yield f"{array.shape}{hashlib.sha256(content).hexdigest()}"
        elif id(value) not in outer and len(outer) < _DEEPEST:
            yield "("
            for part in self._parts(value):
                yield from self.tokens(part, outer | {id(value)})
            yield ")"

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping | list | tuple):
            return list(value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType):
            self.functions.append(value)
            return self._read_by(value)
        is_graph = hasattr(value, "owner") or hasattr(value, "named_vars")
        if is_graph or isinstance(value, types.ModuleType):
            return []
        # Of any other object or class, its public settings and what calling it does.
        attributes = {} if isinstance(value, type) else dict(vars(type(value)))
        attributes |= getattr(value, "__dict__", {})
        settings = {k: v for k, v in attributes.items() if isinstance(v, _DATA) and k[:1] != "_"}
        methods = [v for v in attributes.values() if self._is_full and _is_users(v) and callable(v)]
        call = attributes.get("__call__")
        return [settings, call if isinstance(call, types.FunctionType) else None, *methods]

    def _read_by(self, function: types.FunctionType) -> list[Any]:
        codes, known = list(_with_inner(function.__code__)), function.__globals__
        names, cells = sorted({n for c in codes for n in c.co_names}), [*cell_values(function)]
        numbers = sorted({c for code in codes for c in code.co_consts if isinstance(c, float)})
        # A library's functions are known by their names in the source.
        used = [
            each
            for each in (known[name] for name in names if name in known)
            if not (callable(each) and hasattr(each, "__name__"))
            or getattr(each, "__module__", None) == function.__module__
            or (self._is_full and _is_users(each))
        ]
        modules = [m for m in [*cells, *used] if isinstance(m, types.ModuleType) and _is_users(m)]
        used += [vars(m)[n] for m in modules * self._is_full for n in names if n in vars(m)]
        return [numbers, function.__defaults__, function.__kwdefaults__, cells, used]


def _is_users(value: Any) -> bool:
    """Whether it is a function or a module that no installed library holds."""
    if not isinstance(value, types.FunctionType | types.ModuleType):
        return False
    home = vars(value) if isinstance(value, types.ModuleType) else value.__globals__
    name, file = str(home.get("__name__")).partition(".")[0], str(home.get("__file__"))
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("purelib"))
    return not (is_installed or name == "pymc_npp" or name in sys.stdlib_module_names)


def _constant(value: Any) -> Any:
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return None if isinstance(value, types.CodeType) else value


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)
