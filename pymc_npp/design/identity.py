"""What makes two designs the same, so that one may resume the other's run."""

import dis
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_npp.design.analyst import Analyst
from pymc_npp.design.simulation import PILOTS
from pymc_npp.reading.density import jittered
from pymc_npp.writing.staleness import agree


def identify(analyst: Analyst) -> dict[str, Any]:
    """Describe a design in JSON values: digests where it is exact, and numbers where it rounds."""
    design, borrowing, posterior = analyst.design, analyst.borrowing, analyst.posterior
    points = jittered(posterior.space.start, np.random.default_rng(0), each=4)[:12]
    pilots = [analyst.simulator.trial(PILOTS, k, 0)[0] for k in range(len(design.scenarios))]
    terms = posterior.joint.evaluate(points, None, pilots[0])[0]
    log_c = tolerance = np.zeros(len(points))
    if borrowing.normalizer is not None:
        [a0] = posterior.space.evaluator([borrowing.a0])(points)
        a0 = a0.clip(borrowing.normalizer.a0_min, 1)
        log_c, tolerance = borrowing.normalizer.log_c(a0), 5 * borrowing.normalizer.stderr(a0)
    # With C taken out, since another fit of the same C differs by its error.
    terms[:, 0] += log_c
    return {
        "random_seed": design.seed,
        "options": [design.quantity, design.interval, design.draws, design.method],
        "scenarios": _digest([(str(each.label), each.values) for each in design.scenarios]),
        "success": _digest(design.success),
        "simulate": _digest(design.simulate),
        "trial size": [list(array.shape) for array in pilots[0]],
        "model": terms.clip(min=-1e15).ravel().tolist(),
        "normalizer": [log_c.tolist(), tolerance.tolist()],
    }


def differences(saved: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    def same(part: str) -> bool:
        old, new = saved[part], present[part]
        if part == "model":
            return len(old) == len(new) and bool(agree(np.array(old), np.array(new)).all())
        if part == "normalizer":
            return bool(np.allclose(old[0], new[0], rtol=0, atol=0.01 + np.hypot(old[1], new[1])))
        return bool(old == new)

    return [part for part in present if not same(part)]


def _digest(value: Any) -> str:
    return hashlib.sha256("\0".join(_tokens(value, set())).encode()).hexdigest()


def _tokens(value: Any, seen: set[int]) -> Iterator[str]:
    """Spell out a value. A function is its code, with the values that the code refers to."""
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        yield repr(value)
        return
    yield type(value).__name__
    if isinstance(value, types.ModuleType | type) or id(value) in seen:
        yield getattr(value, "__name__", "")
    elif hasattr(value, "__array__") and not hasattr(value, "owner"):
        array = np.asarray(value)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        yield f"{array.shape}{hashlib.sha256(content).hexdigest()}"
    else:
        for part in _parts(value):
            yield from _tokens(part, seen | {id(value)})


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, getattr(value.__self__, "__dict__", None)]
    if isinstance(value, types.CodeType):
        return list(_operations(value))
    if isinstance(value, types.FunctionType):
        used = [
            value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__
        ]
        # Functions from elsewhere are a library's, and are known by name.
        used = [
            entry.__qualname__
            if isinstance(entry, types.FunctionType) and entry.__module__ != value.__module__
            else entry
            for entry in used
        ]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    # Of any other object, its own behaviour and its plain settings.
    plain = (str, int, float, tuple, np.ndarray)
    settings = {k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, plain)}
    call = vars(type(value)).get("__call__")
    return [settings, call if isinstance(call, types.FunctionType) else None]


def _operations(code: types.CodeType) -> Iterator[Any]:
    """Yield what code loads and does, without the bytecode's details, which vary with Python."""
    for step in dis.get_instructions(code):
        if step.opname == "BINARY_OP":
            yield step.argrepr
        elif step.opname.startswith("UNARY") or "_IF_" in step.opname:
            yield step.opname.rpartition("_IF_")[2]
        elif step.opname == "LOAD_FAST_LOAD_FAST":
            yield from step.argval
        elif step.opname.startswith("LOAD") or step.opname.endswith(("_OP", "_CONST")):
            yield step.argval


def _names(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]
