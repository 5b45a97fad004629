"""Step 3: from draws of a0 to a normalizer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import number_between, whole_number
from pymc_npp.basics.convergence import chain_ess, largest_rhat
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.forms import ExtrapolatedMixture
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.paper.extrapolate import Coverage, choose_joins, join
from pymc_npp.paper.mixture import fit_exponential_mixture
from pymc_npp.paper.model import Recipe
from pymc_npp.paper.scales import scale_named

_LARGEST_STDERR = 0.25
_LARGEST_RHAT = 1.05
_FEWEST_DRAWS = 100


@dataclass(frozen=True)
class FitOptions:
    breakpoint: float | str | None = None
    breakpoint_fraction: float = 1.0
    extrapolate: bool = True
    max_components: int = 6

    def __post_init__(self) -> None:
        whole_number("max_components", self.max_components, minimum=1)
        number_between("breakpoint_fraction", self.breakpoint_fraction, 0, 1, "(]")
        if isinstance(self.breakpoint, str) and self.breakpoint != "max":
            raise ValueError(f"breakpoint must be 'max' or a number, not {self.breakpoint!r}.")
        if self.breakpoint not in (None, "max"):
            number = number_between("breakpoint", self.breakpoint, 0, 1)
            object.__setattr__(self, "breakpoint", number)
            if self.breakpoint_fraction != 1:
                raise ValueError("Give breakpoint as a number, or breakpoint_fraction, not both.")
        if self.wants_line and not self.extrapolate:
            raise ValueError("extrapolate=False has no breakpoint. Leave one of them out.")

    @property
    def wants_line(self) -> bool:
        return self.breakpoint is not None or self.breakpoint_fraction != 1


def _as_a0(values: Any, scale: str) -> Array:
    """Check draws, and put them on the scale of a0, which divides their Jacobian out."""
    try:
        chains = np.atleast_2d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(
            "draws must come from sample_unpp, or be an array such as idata.posterior['a0']."
        ) from None
    if not chains.size:
        raise ValueError("draws is empty. Pass the draws of a0 from the unnormalized power prior.")
    if not np.isfinite(chains).all():
        raise ValueError(
            f"{np.sum(~np.isfinite(chains))} of the draws are not finite. Find out why the "
            "sampler gave them, and sample again."
        )
    if chains.shape[1:] == (1,):
        chains = chains.T  # a single column is one chain
    if chains.ndim > 2 or chains.shape[0] > chains.shape[1]:
        raise ValueError(f"draws has shape {chains.shape}. Pass (draw,) or (chain, draw).")
    low, high = scale_named(scale).bounds
    if chains.min() < low or chains.max() > high:
        raise ValueError(
            f"On the {scale} scale, draws of a0 lie in [{low}, {high}], but these span "
            f"[{chains.min():.3g}, {chains.max():.3g}]. Pass the scale that they are on."
        )
    a0 = scale_named(scale).to_a0(chains)
    if len(np.unique(a0)) < _FEWEST_DRAWS:
        raise ValueError(f"A mixture needs at least {_FEWEST_DRAWS} distinct draws. Sample longer.")
    return a0


def _split_rhat(chains: Array) -> float:
    """R-hat of the two halves of each chain, so that one chain has one too."""
    length = chains.shape[1] // 2
    halves = [half[:length] for chain in chains for half in np.array_split(chain, 2)]
    return largest_rhat(np.array(halves)[..., None])


def _too_few_draws(curve: ExtrapolatedMixture, stderr: Array, coverage: Coverage) -> Finding:
    """Say where the error is too large, and why. `stderr` is on the curve's grid."""
    if (curve.start, curve.stop) != (0, 1):
        cause = "a straight line stands in for the convex curve beyond them."
    elif coverage.reaches(0) and coverage.reaches(1):
        cause = "the mixture is poorly determined. Take more draws."
    else:
        cause = "the mixture alone is a guess beyond them. Extrapolate to log C(1), with log_c1."
    figures = {
        "miss": 2 * stderr.max(),
        "first": coverage.draws[0],
        "last": coverage.draws[-1],
        "why": cause,
    }
    doubtful = curve.error_grid[stderr > _LARGEST_STDERR]
    return Finding("few draws of a0", figures, ((doubtful.min(), doubtful.max()),))


def _breakpoint(curve: ExtrapolatedMixture) -> float | None:
    """Where the line meets the mixture, if there is a line."""
    if curve.start > 0:
        return curve.start
    return curve.stop if curve.stop < 1 else None


def fit_draws(
    values: Any, recipe: Recipe, options: FitOptions, settings: dict[str, Any]
) -> Normalizer:
    chains = _as_a0(values, recipe.scale)
    draws = chains.ravel()
    far_end, weighting = recipe.far_end, recipe.weighting
    rhat = _split_rhat(chains)
    coverage = Coverage(np.sort(draws), float(np.clip(chain_ess(chains), 10, len(draws))))
    if options.wants_line and far_end is None:
        raise ValueError("A breakpoint needs log C(1) for the line to end at. Pass it as log_c1.")
    start, stop = 0.0, 1.0
    if options.extrapolate and far_end is not None:
        start, stop = choose_joins(coverage, options.breakpoint, options.breakpoint_fraction)
    fit = fit_exponential_mixture(draws, coverage.ess, weighting.log_values, options.max_components)
    curve, shift = join(fit, coverage, start, stop, far_end)

    stderr = np.linalg.norm(curve.error_table, axis=1)
    findings = []
    if stderr.max() > _LARGEST_STDERR:
        findings.append(_too_few_draws(curve, stderr, coverage))
    if rhat > _LARGEST_RHAT:
        findings.append(Finding.at("mixing of a0", rhat=rhat))
    diagnostics = {
        "draws": len(draws),
        "ess": coverage.ess,
        "rhat": min(rhat, 99.0),
        "components": len(fit.best.rates),
        "max_stderr": float(stderr.max()),
        "log_c1": None if far_end is None else far_end.log_c,
        "breakpoint": _breakpoint(curve),
        "histogram_a0": fit.histogram_a0.tolist(),
        "histogram_log_c": (fit.histogram_log_c + shift).tolist(),
    }
    weight = "function" if callable(weighting.weight) else weighting.weight
    settings = {**settings, "scale": recipe.scale, "weight": weight, "tau": weighting.tau}
    return Normalizer(
        curve,
        "unpp",
        diagnostics=diagnostics,
        findings=tuple(findings),
        settings=settings | vars(options),
        fingerprint=recipe.fingerprint,
    )
