"""The paper's three steps, and all of them in one."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import draw_seed, listed, number_between, resolve_seed, whole_number
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Model, Roles, Seed
from pymc_npp.model.reading.bad_rows import require_possible_rows
from pymc_npp.model.reading.history import History, read_history
from pymc_npp.model.reading.sources import Historical
from pymc_npp.model.reading.targets import NotFiniteError, make_target, require_parameters
from pymc_npp.model.writing.staleness import take_fingerprint
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.paper.fitting import FitOptions, fit_draws
from pymc_npp.paper.laplace import FarEnd, laplace
from pymc_npp.paper.model import Recipe, UnppDraws, UnppModel, build_unpp
from pymc_npp.paper.sampling import run_unpp
from pymc_npp.paper.scales import scale_named
from pymc_npp.paper.weighting import SamplingWeight, Weight, check_weighting

_TUNE, _CHAINS = 450, 4
_PILOT_DRAWS, _PILOT_CHAINS = 5000, 2
_MOST_CHAINS = 100
_MOST_DRAWS, _MOST_TUNING = 20_000_000, 200_000  # of all the chains together
_MODEL_OPTIONS = ("scale", "weight", "tau", "pilot", "log_c1")
_SAMPLING_OPTIONS = ("draws", "tune", "chains")
_FIT_OPTIONS = tuple(each.name for each in fields(FitOptions))
UNPP_OPTIONS = (*_MODEL_OPTIONS, *_SAMPLING_OPTIONS, *_FIT_OPTIONS)


@public_call
def unpp_model(
    model: Model,
    historical: Historical,
    *,
    scale: str = "identity",
    weight: Weight = None,
    tau: float = 1.0,
    pilot: Normalizer | None = None,
    log_c1: float | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Model:
    """Derive the model in which the density of a0 is proportional to C(a0), times any weight.

    Current data, and parameters that only they need, are left out.

    Parameters
    ----------
    model, historical, potentials
        As for `fit_normalizer`, with one source.
    scale : {"identity", "log", "logit"}
        The scale on which a0 is sampled, as the variable ``a0``, ``log_a0`` or ``logit_a0``.
    weight : "c1" or callable, optional
        ``"c1"`` is ``C(1) ** -a0``. A function gives w(a0) > 0 from a PyTensor a0, elementwise.
    tau : float
        Temper the weighted density of a0 by this power, in (0, 1].
    pilot : Normalizer, optional
        The rough C that tempering needs. By default a short run fits it.
    log_c1 : float, optional
        log C(1). By default it is found by Laplace's method.
    random_seed, progressbar
        For Laplace's method and the pilot run.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> <model>
    >>> npp.unpp_model(model, "pilot").free_RVs
    [p, a0]
    """
    history = read_history(model, historical, potentials)
    seed = resolve_seed(random_seed)
    return _derive(history, seed, progressbar, scale, weight, tau, pilot, log_c1)


@public_call
def sample_unpp(
    model: Model,
    *,
    draws: int | None = None,
    tune: int = _TUNE,
    chains: int = _CHAINS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> UnppDraws:
    """Sample a model from `unpp_model` with nutpie.

    `draws` is for each chain: by default 50,000, or 200,000 with a weight or tempering. Up to 100
    chains may together have 20,000,000 draws and 200,000 steps of tuning.
    The result has the draws as ``.a0``, and tells `fit_mixture` their scale, weight and log C(1).

    Returns
    -------
    UnppDraws

    Examples
    --------
    >>> <model>
    >>> a0 = npp.sample_unpp(npp.unpp_model(model, "pilot"), draws=500).a0
    """
    if not isinstance(model, UnppModel):
        raise TypeError("sample_unpp takes the model that unpp_model returns.")
    length = _run_length(
        draws, tune, chains, model.recipe.weighting.weight, model.recipe.weighting.tau
    )
    return run_unpp(model, resolve_seed(random_seed), progressbar, **length)


@public_call
def fit_mixture(
    draws: Any,
    *,
    log_c1: float | None = None,
    breakpoint: float | str | None = None,
    breakpoint_fraction: float = 1.0,
    extrapolate: bool = True,
    max_components: int = 6,
    scale: str | None = None,
    weight: Weight = None,
    tau: float = 1.0,
    pilot: Normalizer | None = None,
) -> Normalizer:
    """Fit a truncated exponential mixture to draws of a0, and anchor it at log C(0) = 0.

    Parameters
    ----------
    draws : result of `sample_unpp`, or array_like of shape (draw,) or (chain, draw)
        Plain draws may come from any software. A normalizer fitted to them cannot check the
        model that it is used in.
    log_c1 : float, optional
        Where the extrapolated line ends. Draws from `sample_unpp` bring their own.
    breakpoint : "max" or float, optional
        Where the line takes over. By default at the last draw, and nowhere if the draws reach
        both ends. If they pile up at 1, the line covers the left side instead.
    breakpoint_fraction : float
        Put the breakpoint this fraction of the way out to the last draw.
    extrapolate : bool
        False keeps the mixture alone.
    max_components : int
        The largest size that BIC may choose.
    scale, weight, tau, pilot
        How plain draws were made; see `unpp_model`. The scale is ``"identity"`` by default.

    Returns
    -------
    Normalizer

    Warns
    -----
    AccuracyWarning
        If the error of log C exceeds 0.25 anywhere, or the draws did not mix.

    Examples
    --------
    >>> import numpy as np, pymc_npp as npp
    >>> print(npp.fit_mixture(np.random.default_rng(1).random(5000)).log_c(0.0).round(6) + 0)
    0.0
    """
    options = FitOptions(breakpoint, breakpoint_fraction, extrapolate, max_components)
    far_end = _given_far_end(log_c1)
    if isinstance(draws, UnppDraws):
        if (scale, weight, tau, pilot) != (None, None, 1.0, None):
            raise ValueError("These draws know their scale and weighting. Leave those options out.")
        recipe = draws.recipe if far_end is None else replace(draws.recipe, far_end=far_end)
        normalizer = fit_draws(draws.values, recipe, options, {"random_seed": draws.random_seed})
    else:
        recipe = Recipe(scale or "identity", SamplingWeight(weight, log_c1, tau, pilot), far_end)
        normalizer = fit_draws(draws, recipe, options, {})
    normalizer.warn_of_problems()
    return normalizer


def fit_unpp(
    history: History, a0_min: float, seed: int, progressbar: bool, **options: Any
) -> Normalizer:
    """Take all three steps. `options` are any of `UNPP_OPTIONS`."""
    if a0_min:
        raise ValueError("method='unpp' is anchored at a0 = 0. For a0_min, use method='reweight'.")
    draws = options.pop("draws", None)
    tune = options.pop("tune", _TUNE)
    chains = options.pop("chains", _CHAINS)
    length = _run_length(draws, tune, chains, options.get("weight"), options.get("tau", 1))
    fitting = FitOptions(**{name: options.pop(name) for name in _FIT_OPTIONS if name in options})
    model = _derive(history, seed, progressbar, **options)
    sampled = run_unpp(model, seed, progressbar, **length)
    return fit_draws(sampled.values, model.recipe, fitting, {"random_seed": seed, **length})


def _run_length(draws: Any, tune: int, chains: int, weight: Weight, tau: float) -> dict[str, int]:
    """Check the length of a run, and fill in its default."""
    # Weights move draws away from 0, where BIC needs many to keep the steepest component.
    usual = 50_000 if weight is None and tau == 1 else 200_000
    draws = whole_number("draws", usual if draws is None else draws, minimum=100)
    tune = whole_number("tune", tune, minimum=200)
    chains = whole_number("chains", chains, minimum=1)
    if chains > _MOST_CHAINS:
        raise ValueError(
            f"chains must be at most {_MOST_CHAINS}, not {chains:,}. For more draws, raise draws."
        )
    if draws * chains > _MOST_DRAWS:
        raise ValueError(
            f"draws times chains must be at most {_MOST_DRAWS:,}, not {draws * chains:,}. Pass "
            "fewer draws. For a more precise log C, use method='reweight'."
        )
    if tune * chains > _MOST_TUNING:
        raise ValueError(
            f"tune times chains must be at most {_MOST_TUNING:,}, not {tune * chains:,}. Pass a "
            "smaller tune. If the chains do not mix, temper with tau, or use method='reweight'."
        )
    return {"draws": draws, "tune": tune, "chains": chains}


def _given_far_end(log_c1: float | None) -> FarEnd | None:
    return None if log_c1 is None else FarEnd(number_between("log_c1", log_c1, -np.inf, np.inf))


def _derive(
    history: History,
    seed: int,
    progressbar: bool,
    scale: str = "identity",
    weight: Weight = None,
    tau: float = 1.0,
    pilot: Normalizer | None = None,
    log_c1: float | None = None,
) -> UnppModel:
    scale_named(scale)  # refuses an unknown scale before any work
    check_weighting(weight, tau)
    given = _given_far_end(log_c1)
    if history.labels is not None:
        raise ValueError("The paper's method takes one source. For a dict, use method='reweight'.")
    prior = history.power_prior()
    require_parameters(history, prior)
    if prior.improper:
        raise ValueError(
            f"The prior of {listed(prior.improper)} is improper, so C(0) is infinite. Use "
            "method='reweight' with a0_min above 0, or a proper prior."
        )
    rng = np.random.default_rng([seed, 1])
    try:
        far_end, near_mode = laplace(make_target(prior, rng), rng)
    except NotFiniteError:
        require_possible_rows(history.of_data())
        raise
    if given is not None:
        far_end = replace(given, slope=None if far_end is None else far_end.slope)
    elif not prior.is_normalized:
        # Laplace's method would include the prior's unknown constant, which the anchor drops.
        far_end = None
    recipe = Recipe(scale, SamplingWeight(), far_end, take_fingerprint(prior, near_mode, rng))

    if tau < 1 and pilot is None:
        plain = build_unpp(history, prior, recipe)
        sampled = run_unpp(plain, draw_seed(rng), progressbar, _PILOT_DRAWS, _TUNE, _PILOT_CHAINS)
        pilot = fit_draws(sampled.values, recipe, FitOptions(), {})
    weighting = SamplingWeight(weight, None if far_end is None else far_end.log_c, tau, pilot)
    return build_unpp(history, prior, replace(recipe, weighting=weighting))
