"""The normalizer's file format: versioned JSON, described in docs/reference.md."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from itertools import starmap, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import BlendedMixture, Curve
from pymc_npp.normalizer.curves.forms import ExponentialMixture, ExtrapolatedMixture
from pymc_npp.normalizer.curves.polynomials import ModeFinder, Polynomials
from pymc_npp.normalizer.fingerprint import Fingerprint, Parameter

FORMAT = "pymc_npp.normalizer"
VERSION = 2
LARGEST_FILE = 64 * 2**20
# Far beyond what a fit makes, so a file with more is damaged.
_MOST_STEPS = 32
_HIGHEST_DEGREE = 32
_REFIT = "Restore it from a copy, or fit the normalizer again."


def write(path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
    body = _plain(content)
    # Only a blend is new in version 2, so any other file stays open to earlier releases.
    version = VERSION if isinstance(content["curve"], BlendedMixture) else 1
    document = {"format": FORMAT, "version": version, "checksum": _checksum(body), **body}
    entries = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    text = "{\n" + ",\n".join(entries) + "\n}\n"
    if len(text) > LARGEST_FILE:
        raise ValueError("This normalizer is too large to load again, so it was not saved.")
    write_atomically(path, text)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise ValueError(
            f"{name} is too large to be a normalizer (over {LARGEST_FILE // 2**20} MB). "
            "Check the path."
        )
    foreign = f"{name} is not a normalizer file. Give the path of one that Normalizer.save wrote."
    try:
        # From bytes, json recognizes UTF-8, -16 and -32, with or without a byte-order mark.
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        # The name of the format is near the start. UTF-16 and -32 pad it with zeros.
        names_our_format = FORMAT.encode() in raw[:200].replace(b"\0", b"")
        if raw.strip() and not names_our_format:
            raise ValueError(foreign) from None
        raise ValueError(f"{name} is truncated or damaged ({error}). {_REFIT}") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ValueError(foreign)
    version = document.pop("version", None)
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this pymc_npp "
            "reads. Upgrade pymc_npp."
        )
    try:
        if version not in (1, VERSION):
            raise ValueError(f"it has the unknown format version {version!r}")
        if document.pop("checksum") != _checksum(document):
            raise ValueError("its content was changed after it was saved")
        return _parse(document)
    except (KeyError, TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged: {reason}. {_REFIT}") from None


def _plain(value: Any) -> Any:
    """Turn records and arrays into what JSON can hold. A record's None fields are left out."""
    if is_dataclass(value):
        entries = {entry.name: getattr(value, entry.name) for entry in fields(value)}
        return {name: _plain(entry) for name, entry in entries.items() if entry is not None}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value


def _checksum(body: Mapping[str, Any]) -> str:
    """Hash the values, not the text, so that layout, key order and 1 against 1.0 do not count."""
    # Adding 0.0 turns -0.0 into 0.0.
    values = json.loads(json.dumps(body), parse_int=float, parse_float=lambda x: float(x) + 0.0)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _array(values: Any, *shape: int | None) -> Array:
    """Read a finite array of this shape, in which None allows any length."""
    array = np.array(values, dtype=float)
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not (fits and np.isfinite(array).all()):
        raise ValueError("an array has the wrong shape, or is not finite")
    return array


def _parse(body: Mapping[str, Any]) -> dict[str, Any]:
    sources = None if body["sources"] is None else tuple(map(str, body["sources"]))
    count = len(sources) if sources else 1
    fingerprint = body["fingerprint"]
    problems = zip_longest(body["problems"], body.get("spans", ()))
    return {
        "curve": _parse_curve(body["curve"], count),
        "method": str(body["method"]),
        "sources": sources,
        "a0_min": float(body["a0_min"]),
        "findings": tuple(starmap(_parse_finding, problems)),
        "fingerprint": None if fingerprint is None else _parse_fingerprint(fingerprint, count),
        **{name: dict(body[name]) for name in ("diagnostics", "settings", "versions")},
    }


def _parse_finding(text: str, span: Any) -> Finding:
    """The words are kept as they were saved, with any range of a0 that was recorded."""
    ranges = tuple((float(low), float(high)) for low, high in span or ())
    return Finding("text", {"text": str(text)}, ranges)


def _parse_curve(curve: Mapping[str, Any], sources: int) -> Curve:
    if "mixture" not in curve:
        return _parse_mixture(curve, sources)
    if "finder" in curve:
        return _parse_blend(curve, sources)
    grid = _array(curve["error_grid"], None)
    table = _array(curve["error_table"], len(grid), None)
    start, stop, log_c1 = (float(curve[name]) for name in ("start", "stop", "log_c1"))
    return ExtrapolatedMixture(
        _parse_mixture(curve["mixture"], 1), start, stop, log_c1, grid, table
    )


def _parse_blend(curve: Mapping[str, Any], sources: int) -> BlendedMixture:
    stored = curve["finder"]
    rows = sources + 1  # the last is the prior's
    powers = _array(stored["polynomials"]["powers"], None, None)
    size = powers.shape[1]
    steps = int(stored["steps"])
    # The terms start with the constant, and then the coordinates in order.
    starts_rightly = np.array_equal(powers[: size + 1], np.eye(size + 1, size, k=-1))
    if not (starts_rightly and 0 <= powers.min() <= powers.max() <= _HIGHEST_DEGREE):
        raise ValueError("its polynomials have impossible powers")
    coefficients = _array(stored["polynomials"]["coefficients"], rows, len(powers))
    polynomials = Polynomials(powers, coefficients)
    precisions = _array(stored["precisions"], rows, size, size)
    shifts = _array(stored["shifts"], rows, size)
    reach = _array(stored["reach"], 2, size)
    correction = _array(curve["correction"], None, None)
    blend = BlendedMixture(
        _parse_mixture(curve["mixture"], sources),
        ModeFinder(polynomials, precisions, shifts, reach, steps),
        _array(curve["shares"], sources),
        float(curve["lowest"]),
        correction,
        _array(curve["influence"], None, *correction.shape),
        _array(curve["misfit"], 3 if len(curve["misfit"]) == 3 else 4),  # early files have three
    )
    # Compiled code reads these arrays without checking its positions.
    most_monomials = polynomials.derivatives.terms.shape[1]
    if not (0 <= steps <= _MOST_STEPS and 0 < blend.monomials <= most_monomials):
        raise ValueError("the parts of its curve do not belong together")
    return blend


def _parse_mixture(mixture: Mapping[str, Any], sources: int) -> ExponentialMixture:
    log_weights = _array(mixture["log_weights"], None)
    return ExponentialMixture(
        log_weights,
        _array(mixture["rates"], len(log_weights), sources),
        _array(mixture["influence"], len(log_weights), None),
        float(mixture["error_floor"]),
    )


def _parse_fingerprint(stored: Mapping[str, Any], sources: int) -> Fingerprint:
    parameters = tuple(
        Parameter(str(name), int(size), str(constraint))
        for name, size, constraint in stored["parameters"]
    )
    points = _array(stored["points"], None, sum(parameter.size for parameter in parameters))
    return Fingerprint(
        parameters,
        tuple(int(count) for count in _array(stored["term_counts"], sources)),
        tuple((str(name), str(role)) for name, role in stored["roles"]),
        points,
        _array(stored["log_prior"], len(points)),
        _array(stored["log_likelihood"], None, sources),
        _array(stored["support"], len(points)) if "support" in stored else None,
    )
