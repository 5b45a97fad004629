"""What makes two designs the same, so that one may resume the other's run."""

import dis
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.design.a0_weights import Discounting
from pymc_npp.design.analyst import Analyst
from pymc_npp.design.looks import Seen
from pymc_npp.design.simulation import PILOTS
from pymc_npp.reading.coordinates import transform_of
from pymc_npp.reading.density import jittered
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.writing.staleness import agree

_DEEPEST = 12


def identify(
    analyst: Analyst,
    borrowing: Borrowing,
    quantity: str | None,
    seen: Sequence[Seen],
    discountings: Sequence[Discounting],
) -> dict[str, Any]:
    """Describe a design in JSON values: digests where it is exact, and numbers where it rounds."""
    simulator, rule, settings, joint = (
        analyst.simulator,
        analyst.rule,
        analyst.settings,
        analyst.stages[-1][1],
    )
    points = jittered(joint.space.start, np.random.default_rng(0), each=4)[:12]
    pilot = simulator.trial(PILOTS, 0, 0).versions[-1]
    terms = joint.density.evaluate(points, None, pilot)[0]
    log_c = tolerance = np.zeros(len(points))
    if borrowing.normalizer is not None:
        [a0] = joint.space.evaluator([borrowing.a0])(points)
        a0 = a0.clip(borrowing.normalizer.a0_min, 1)
        log_c, tolerance = borrowing.normalizer.log_c(a0), 5 * borrowing.normalizer.stderr(a0)
    # With C taken out, since another fit of the same C differs by its error.
    terms[:, 0] += log_c
    model = borrowing.model
    moved = [
        rv
        for rv in joint.space.parameters
        if transform_of(model, rv) is not model.rvs_to_transforms[rv]
    ]
    claim = None if rule.claim is None else [rule.claim.text, _digest(rule.claim.test)]
    return {
        "random_seed": simulator.seed,
        "options": [quantity, settings.interval, settings.draws, settings.method],
        "scenarios": _digest([(str(each.label), each.values) for each in simulator.scenarios]),
        "success": _digest(rule.success[0] if len(seen) == 1 else rule.success),
        "simulate": _digest(simulator.simulate),
        "trial size": [list(array.shape) for array in pilot],
        "model": terms.clip(min=-1e15).ravel().tolist(),
        "normalizer": [log_c.tolist(), tolerance.tolist()],
        "own coordinates": bool(moved),
        "claim": claim,
        "futility": None if rule.futility.count(None) == len(seen) else _digest(rule.futility),
        "looks": _digest(seen[:-1]) if len(seen) > 1 else None,
        "compare": [[*each.prior_mean.tolist(), float(each.prior_sd)] for each in discountings[1:]]
        or None,
        "what the functions read": _digest(
            [rule.success, rule.futility, simulator.simulate], deep=True
        ),
    }


def differences(saved: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    """A version 1 checkpoint lacks the parts from "own coordinates" on. Replay covers them."""

    def same(part: str) -> bool:
        old, new = saved.get(part), present[part]
        if part in ("own coordinates", "what the functions read"):
            return old in (None, new)
        if part in ("model", "normalizer") and present["own coordinates"] > saved.get(
            "own coordinates", False
        ):
            return True  # the points of comparison have moved
        if part == "model":
            return len(saved[part]) == len(new) and bool(agree(np.array(old), np.array(new)).all())
        if part == "normalizer":
            values, errors = saved[part]
            return bool(np.allclose(values, new[0], rtol=0, atol=0.01 + np.hypot(errors, new[1])))
        if part == "compare" and old and new and np.shape(old) == np.shape(new):
            return bool(np.allclose(old, new, rtol=0.01, atol=0))
        return bool(old == new)

    return [part for part in present if not same(part)]


def _digest(value: Any, deep: bool = False) -> str:
    """The shallow form is that of version 1 checkpoints, and so must stay as it is."""
    return hashlib.sha256("\0".join(_tokens(value, set(), deep)).encode()).hexdigest()


def _tokens(value: Any, seen: set[int], deep: bool) -> Iterator[str]:
    """Spell out a value. A function is its code, with the values that the code refers to."""
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        yield repr(value)
        return
    yield type(value).__name__
    if deep and len(seen) > _DEEPEST:
        return
    if deep and id(value) not in seen and (settings := _settings(value)):
        yield from _tokens(settings, seen | {id(value)}, deep)
    if isinstance(value, types.ModuleType | type) or id(value) in seen:
        yield getattr(value, "__name__", "")
    elif hasattr(value, "__array__") and not hasattr(value, "owner"):
        array = np.asarray(value)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        yield f"{array.shape}{hashlib.sha256(content).hexdigest()}"
    else:
        for part in _parts(value):
            yield from _tokens(part, seen | {id(value)}, deep)


def _settings(value: Any) -> dict[str, Any]:
    """The public attributes of a class or an object, as far as they hold data."""
    kinds = (str, int, float, tuple, list, dict, np.ndarray, np.generic)
    if (
        isinstance(value, types.ModuleType)
        or hasattr(value, "owner")
        or hasattr(value, "named_vars")
    ):
        return {}
    attributes = {} if isinstance(value, type) else dict(vars(type(value)))
    attributes |= getattr(value, "__dict__", {})
    return {k: v for k, v in attributes.items() if isinstance(v, kinds) and not k.startswith("_")}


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
