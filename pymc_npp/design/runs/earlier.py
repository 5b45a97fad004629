"""Read checkpoints of versions 1 to 3.

Versions 1 and 2 hold digests of bytecode, which are compared only where no upgrade can change
them. All three know a prior only by some moments, which they kept to a few digits.
"""

import dis
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pymc_npp.basics.types import Array
from pymc_npp.design.data.stages import Stage
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.analyst import Analyst
from pymc_npp.design.posterior.records import Route, record_type, trial_type
from pymc_npp.design.runs.functions import cell_values, digests
from pymc_npp.model.reading.coordinates import transform_of
from pymc_npp.model.reading.density import jittered
from pymc_npp.model.writing.staleness import agree

# What `sample_of_draws` gives with the NumPy under which versions 1 and 2 were written.
DRAWS = "113.396696"
_A0_DIGITS = 0.005
_QUANTILE_DIGITS = 0.08  # in sds, of quantiles from 20,000 draws
_VERSION_1 = ("success", "route", "truth", "estimate", "lower", "upper")  # and then each a0
# A function made of these alone has one digest on Python 3.11, 3.12 and 3.13.
_SILENT = {"RESUME", "COPY_FREE_VARS", "PUSH_NULL", "PRECALL", "CALL", "BINARY_SUBSCR"}
_SILENT.add("RETURN_VALUE")
_SPELLED = ("LOAD_FAST", "LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")


class _UnknownError(Exception):
    """The digest of a value depends on the version of Python."""


def digest(value: Any) -> str | None:
    """As versions 1 and 2 took it, or None if that cannot be known."""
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
        cells = list(cell_values(value))
        used = [known[name] for name in code.co_names if name in known]
        if not any(map(callable, used)):
            return [code, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, types.CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname not in _SILENT]
        if all(step.opname in (*_SPELLED, "BINARY_OP", "COMPARE_OP") for step in steps):
            return [step.argrepr if step.opname == "BINARY_OP" else step.argval for step in steps]
    raise _UnknownError


def are_near(old: Any, new: Any, slack: Any = 0, share: float = 1e-9) -> bool:
    try:
        return np.shape(old) == np.shape(new) and bool(np.allclose(old, new, share, slack))
    except ValueError:
        return False


def matches_1_or_2(
    saved: Mapping[str, Any], design: Any, alike: bool, pilot: Any
) -> dict[str, bool]:
    """`design` is an `Identity`. `alike` says that its pilot trial is the one that was drawn."""
    analyst, flow = design.workload.analyst, design.flows[0]
    rule, parts = analyst.rule, {"simulate": design.options.simulate}
    parts["success"] = rule.success[0] if len(design.seen) == 1 else rule.success
    if not any(scenario.is_drawn for scenario in design.scenarios):
        parts["scenarios"] = [(str(each.label), each.values) for each in design.scenarios]
    same = {part: digest(value) in (None, saved[part]) for part, value in parts.items()}
    is_alike = not rule.has_futility or digest(rule.futility) in (None, saved.get("futility"))
    same["futility"] = rule.has_futility == bool(saved.get("futility")) and is_alike
    same["claim"] = (saved.get("claim") or [None])[0] == (rule.claim and rule.claim.text)
    # The sd of a prior for several sources was not always kept.
    means = [each[:-1] for each in saved.get("compare") or []]
    present = [factor.prior_mean for factor in analyst.factors[1:]]
    same["compare"] = are_near(means, present, _A0_DIGITS) and not analyst.others

    # They kept the joint density, less the current data and C, and the current likelihood.
    joint, borrowing = Stage(flow, design.seen[-1], [], joint=True), flow.borrowing
    model, space = borrowing.model, joint.space
    given = model.rvs_to_transforms
    has_moved = any(transform_of(model, rv) is not given[rv] for rv in space.parameters)
    if alike and has_moved == saved.get("own coordinates", False):
        points, old = jittered(space.start, np.random.default_rng(0), each=4)[:12], saved["model"]
        old, a0 = np.reshape(old, (12, -1)), [] if borrowing.a0 is None else [borrowing.a0]
        axes, a0_at = np.eye(len(space.start))[space.coordinates(a0)], space.evaluator(a0)

        total = old.sum(axis=1)

        def whole(shift: Array) -> Array:
            found = joint.density.evaluate(points + shift @ axes, None, pilot)[0][:, 0]
            for values in a0_at(points + shift @ axes) if a0 else ():
                found += borrowing.normalizer.log_c(values.clip(borrowing.normalizer.a0_min, 1))
            return np.where(np.isfinite(found), found, total)

        # The points lie about a start for a0 that was drawn and not kept, so it is solved for.
        shifts = np.outer([0, -0.4, 0.4], np.ones(len(axes)))
        tried = (least_squares(lambda s: whole(s) - total, s).x if a0 else s for s in shifts)
        current = joint.likelihood.evaluate(points, None, pilot)[0][:, 0].clip(min=-1e15)
        fits = (agree(total, whole(shift)).all() for shift in tried)
        same["model"] = bool(agree(old[:, -1], current).all()) and any(fits)
    return same


def given_in(scenario: Scenario) -> list[Any]:
    """Its label, and a digest of all that is not drawn."""
    drawn = {name for name, v in scenario.values.items() if scenario.is_drawn and len(v) > 1}
    given = sorted((name, None if name in drawn else v) for name, v in scenario.values.items())
    return [str(scenario.label), digests(given, 3)[0]]


def is_scenario_3(old: list[Any], scenario: Scenario) -> bool:
    drawn = [v for _, v in sorted(scenario.values.items()) if scenario.is_drawn and len(v) > 1]
    columns = np.hstack([np.zeros((scenario.size, 1)), *(v.reshape(len(v), -1) for v in drawn)])
    low, middle, high = np.quantile(columns, [0.16, 0.5, 0.84], axis=0)
    spread = (high - low) / 2
    is_near = are_near(old[2:], [middle, spread], _QUANTILE_DIGITS * spread)
    return old[:2] == given_in(scenario) and is_near


def a0_matches_3(saved: list[list[float]], analyst: Analyst) -> list[bool]:
    """It kept the prior mean of each a0, and the sum of their sds."""
    factors = [factor for each, _ in analyst.everyone for factor in each.factors]
    found = []
    for old, new in zip(saved, factors, strict=False):
        slack = _A0_DIGITS * len(old[1:]) ** 0.5 * (new.prior_sd > 0)
        found.append(are_near(old, [*new.prior_mean, new.prior_sd], slack))
    return [*found, len(saved) == len(factors)]


def widened(old: Array) -> Array:
    """From rows of version 1, which had one analysis at one stage, to those of today."""
    record = record_type(old.shape[1] - len(_VERSION_1))
    rows = np.full(len(old), np.nan, trial_type(record, 1, 1, 0))
    records = rows["records"][:, 0, 0]
    for name, column in zip(_VERSION_1, old.T, strict=False):
        (rows if name == "truth" else records)[name] = column
    # It said only whether a trial was reweighted.
    records["route"] = Route.NUTS + old[:, 1] * (Route.POOL - Route.NUTS)
    records["futility"], records["a0"] = 0 * old[:, 0], old[:, len(_VERSION_1) :]
    return rows


def narrowed(rows: Array) -> Array:
    records = rows["records"][:, 0, 0]
    columns = [(rows if name == "truth" else records)[name] for name in _VERSION_1]
    old = np.column_stack([*columns, records["a0"]])
    old[:, 1] = (old[:, 1] != Route.NUTS) + 0 * old[:, 1]
    return old
