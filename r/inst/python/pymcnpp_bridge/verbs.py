"""Find a verb by its name. Those here are for what Python does with a method or a library."""

import inspect
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pymc as pm
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import pymc_npp
from pymc_npp.basics.arguments import listed

_FEWEST_DOTS, _MOST_DOTS = 200, 600  # to an inch of a figure


def find_verb(name: str) -> Callable[..., Any]:
    found: Callable[..., Any] = _OWN.get(name) or attrgetter(name)(pymc_npp)
    return found


def dist(distribution: str, parameters: list[Any], **named: Any) -> Any:
    kinds = {
        name.casefold(): kind
        for name, kind in vars(pm.distributions).items()
        if inspect.isclass(kind) and hasattr(kind, "dist")
    }
    if (kind := kinds.get(str(distribution).casefold())) is None:
        raise ValueError(
            f"PyMC has no distribution {distribution!r}. Use its name for one, such as 'Normal', "
            "'HalfNormal', 'StudentT', 'LogNormal', 'Gamma' or 'Beta'."
        )
    own = inspect.signature(kind.dist).parameters.values()
    known = [each.name for each in own if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if unknown := [name for name in named if name not in (*known, "shape")]:
        raise TypeError(f"{kind.__name__} has no {listed(unknown)}. Choose from: {listed(known)}.")
    if len(parameters) > sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in own):
        raise TypeError(f"Give the parameters of {kind.__name__} by name: {listed(known)}.")
    if not all(_is_number_or_dist(value) for value in [*parameters, *named.values()]):
        raise ValueError(f"The parameters of {kind.__name__} must be numbers, and not NA.")
    if "shape" in named:
        named = named | {"shape": tuple(int(length) for length in np.ravel(named["shape"]))}
    return kind.dist(*parameters, **named)


def _is_number_or_dist(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_number_or_dist, value))
    if hasattr(value, "owner"):
        return True
    return np.asarray(value).dtype.kind in "iuf" and not np.isnan(value).any()


def method(value: Any, name: str, **named: Any) -> Any:
    return getattr(value, name)(**named)


@contextmanager
def _figure(plot: Callable[[], Any]) -> Iterator[Figure]:
    """Draw with no window, and leave pyplot with the figures and the backend that it had."""
    backend, numbers = matplotlib.get_backend(auto_select=False), set(plt.get_fignums())
    plt.switch_backend("agg")
    try:
        yield np.ravel(np.array(plot(), dtype=object))[0].figure
    finally:
        for number in set(plt.get_fignums()) - numbers:
            plt.close(number)
        if backend is not None:
            plt.switch_backend(backend)


def png(plot: Callable[[], Any], pixels: float) -> bytearray:
    """At about that width."""
    file = io.BytesIO()
    with _figure(plot) as figure:
        dots = np.clip(pixels / figure.get_figwidth(), _FEWEST_DOTS, _MOST_DOTS)
        figure.savefig(file, format="png", dpi=float(dots))
    return bytearray(file.getbuffer())


def save_plot(plot: Callable[[], Any], path: str) -> None:
    """The file is opened only once the picture is whole."""
    file = io.BytesIO()
    with _figure(plot) as figure:
        figure.savefig(file, format=Path(path).suffix.removeprefix("."), dpi=_MOST_DOTS / 2)
    Path(path).write_bytes(file.getvalue())


_OWN: dict[str, Callable[..., Any]] = {
    verb.__name__: verb for verb in (dist, method, png, save_plot)
}
