"""Digests of the user's functions, and of the values that they read.

Checkpoints keep these digests, so any change to the text that is hashed makes a new version.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_DEEPEST = 12  # levels of values within values
_SCALARS = (str, bytes, int, float, complex, np.generic)
_SETTINGS = (str, int, float, tuple, list, dict, np.ndarray, np.generic)


class Digests(NamedTuple):
    values: str  # of the data, and of all that the functions read
    source: str | None  # None if that of some function is lost
    bytecode: str | None = None
    python: str | None = None  # the version that compiled the bytecode


def digests(value: Any, reader: "ValueReader | None" = None) -> Digests:
    """Of a function, or of any data that may hold functions."""
    reader = reader or ValueReader()
    values = "\0".join(reader.tokens(value, frozenset()))
    sources = [reader.source(function.__code__) for function in reader.functions]
    bytecode = [
        (code.co_code, code.co_names, [_constant(each) for each in code.co_consts])
        for function in reader.functions
        for code in _with_inner(function.__code__)
    ]
    return Digests(
        _hashed(values),
        None if None in sources else _hashed(repr(sources)),
        _hashed(repr(bytecode)),
        str(sys.version_info[:2]),
    )


def are_alike(saved: Sequence[Any], new: Digests) -> bool:
    """Bytecode stands in for a source that is lost, but only on the same Python."""
    old = Digests(*saved)
    if old.values != new.values:
        return False
    if old.source and new.source:
        return old.source == new.source
    return old.python != new.python or old.bytecode == new.bytecode


def cell_values(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not yet bound
            yield cell.cell_contents


class ValueReader:
    """Spells out a value, and gathers in `functions` those that it meets on the way."""

    def __init__(self) -> None:
        self.functions: list[types.FunctionType] = []

    def source(self, code: types.CodeType) -> list[str] | None:
        """A function's syntax tree, without its name, comments, docstring or layout."""
        try:
            module = ast.parse("".join(inspect.findsource(code)[0]))
        except (OSError, SyntaxError):
            return None
        nodes = [
            node
            for definition in ast.walk(module)
            for statement in _body_of(code, definition)
            for node in ast.walk(statement)
        ]
        if not nodes:
            return None
        return [*self.arguments(code), *map(self.spelled, nodes)]

    def arguments(self, code: types.CodeType) -> Sequence[str]:
        return code.co_varnames[: code.co_argcount]

    def spelled(self, node: ast.AST) -> str:
        value = node.value if isinstance(node, ast.Constant) else getattr(node, "attr", None)
        return f"{type(node).__name__} {getattr(node, 'id', value)!r}{self.fields(node)}"

    def fields(self, node: ast.AST) -> str:
        """Empty fields are left out, since each Python adds some."""
        filled = [(name, value) for name, value in ast.iter_fields(node) if value not in (None, [])]
        return repr([(name, _outline(value)) for name, value in filled])

    def is_users(self, value: Any) -> bool:
        """Whether a value is a function or a module that no installed library holds."""
        if not isinstance(value, types.FunctionType | types.ModuleType):
            return False
        home = vars(value) if isinstance(value, types.ModuleType) else value.__globals__
        package = str(home.get("__name__")).partition(".")[0]
        file = str(home.get("__file__"))
        is_installed = "-packages" in file or file.startswith(sysconfig.get_path("purelib"))
        return not (is_installed or package == "pymc_npp" or package in sys.stdlib_module_names)

    def tokens(self, value: Any, outer: frozenset[int]) -> Iterator[str]:
        """`outer` has the ids of the values that hold this one, so that a cycle ends."""
        is_class_or_graph = isinstance(value, type) or hasattr(value, "owner")
        if value is None or isinstance(value, _SCALARS):
            yield repr(value.item() if isinstance(value, np.generic) else value)
        elif hasattr(value, "__array__") and not is_class_or_graph:
            array = np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            yield f"{array.shape}{hashlib.sha256(content).hexdigest()}"
        elif id(value) not in outer and len(outer) < _DEEPEST:
            yield "("
            for part in self._parts(value):
                yield from self.tokens(part, outer | {id(value)})
            yield ")"

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType):
            self.functions.append(value)
            return self._read_by(value)
        is_graph_or_model = hasattr(value, "owner") or hasattr(value, "named_vars")
        if is_graph_or_model or isinstance(value, types.ModuleType):
            return []
        return self._settings_and_methods(value)

    def _settings_and_methods(self, value: Any) -> list[Any]:
        """Of an object or a class: its public data, what a call does, and the user's methods."""
        attributes = {} if isinstance(value, type) else dict(vars(type(value)))
        attributes |= getattr(value, "__dict__", {})
        settings = {
            name: each
            for name, each in attributes.items()
            if isinstance(each, _SETTINGS) and not name.startswith("_")
        }
        methods = [each for each in attributes.values() if self.is_users(each) and callable(each)]
        call = attributes.get("__call__")
        return [settings, call if isinstance(call, types.FunctionType) else None, *methods]

    def _read_by(self, function: types.FunctionType) -> list[Any]:
        codes = list(_with_inner(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        numbers = sorted({c for code in codes for c in code.co_consts if isinstance(c, float)})
        cells = list(cell_values(function))
        named = [function.__globals__[name] for name in names if name in function.__globals__]
        used = [each for each in named if not self._is_of_a_library(each, function)]
        for each in [*cells, *used]:
            if isinstance(each, types.ModuleType) and self.is_users(each):
                used += [vars(each)[name] for name in names if name in vars(each)]
        return [numbers, function.__defaults__, function.__kwdefaults__, cells, used]

    def _is_of_a_library(self, value: Any, caller: types.FunctionType) -> bool:
        """A library's function or class is known only by its name in the caller's source."""
        if not (callable(value) and hasattr(value, "__name__")):
            return False
        is_beside_caller = getattr(value, "__module__", None) == caller.__module__
        return not (is_beside_caller or self.is_users(value))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _body_of(code: types.CodeType, node: ast.AST) -> Sequence[ast.AST]:
    """The body of a node, less any docstring, if the node defines that code. Otherwise nothing."""
    place = code.co_name, code.co_firstlineno
    if isinstance(node, ast.Lambda) and ("<lambda>", node.lineno) == place:
        return [node.body]
    if isinstance(node, ast.FunctionDef):
        first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
        if (node.name, first_line) == place:
            return node.body[1:] if ast.get_docstring(node) else node.body
    return []


def _outline(field: Any) -> str | int:
    """A name or a whole number as it is. Of anything else, how many values it holds."""
    if isinstance(field, str | int):
        return field
    return len(field) if isinstance(field, list) else 1


def _constant(value: Any) -> Any:
    """Without what changes from run to run: the order of a set, and the address of inner code."""
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return None if isinstance(value, types.CodeType) else value


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)
