"""log C as code for other software, and as a table."""

import json
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.normalizer import export_blended
from pymc_npp.normalizer.curves.blended import BlendedMixture, Curve
from pymc_npp.normalizer.curves.forms import ExponentialMixture, ExtrapolatedMixture
from pymc_npp.normalizer.fingerprint import Fingerprint

_MOST_VALUES_SHOWN = 12  # of the parameters, at the point that a user can check
_WIDTH = 92


def _mixture(curve: Curve) -> ExponentialMixture:
    return curve if isinstance(curve, ExponentialMixture) else curve.mixture


def _extrapolation(curve: Curve) -> dict[str, float]:
    """Outside [start, stop], the paper's method continues log C with these slopes."""
    if not isinstance(curve, ExtrapolatedMixture):
        return {}
    left, right = curve.slopes()
    return {"start": curve.start, "stop": curve.stop, "left_slope": left, "right_slope": right}


def terms_table(curve: Curve, sources: Sequence[str] | None, a0_min: float) -> pd.DataFrame:
    if isinstance(curve, BlendedMixture):
        raise ValueError(
            "With these sources, log C is not one sum of exponentials, so no table of terms gives "
            "it. Export it as 'stan' or 'jags', or tabulate log_c at the a0 that you need."
        )
    mixture = _mixture(curve)
    names = ["rate"] if sources is None else [f"rate_{k}" for k in range(1, len(sources) + 1)]
    table = pd.DataFrame(mixture.rates, columns=names)
    table.insert(0, "log_weight", mixture.log_weights)
    labels = {f"source_{k}": _as_cell(label) for k, label in enumerate(sources or (), 1)}
    return table.assign(**_extrapolation(curve), a0_min=a0_min, a0_max=1.0, **labels)


def _as_cell(label: str) -> str:
    """A spreadsheet would run a label that starts like a formula, unless a quote comes first."""
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) else label


def describe(
    sources: Sequence[str] | None,
    a0_min: float,
    stderr: float,
    problems: Sequence[str],
    fingerprint: Fingerprint | None,
) -> list[str]:
    """Paragraphs for a comment. Users' text is quoted as JSON, so it cannot end the comment."""
    notes = [
        f"log C(a0) of a normalized power prior, from pymc_npp, for a0 in [{a0_min:g}, 1]. Its "
        f"standard error is at most {stderr:.2g}. It holds only for the history and the initial "
        "prior that it was fitted to.",
        "It assumes that the historical log likelihood has all its constants, as PyMC's logp does: "
        "binomial coefficients, log(2 pi) and so on. A likelihood written as a Potential has just "
        "the constants written there.",
    ]
    if sources is not None:
        order = ", ".join(f"a0[{k}] = {json.dumps(label)}" for k, label in enumerate(sources, 1))
        notes.append(f"Sources: {order}.")
    if fingerprint is not None and fingerprint.points.shape[1] <= _MOST_VALUES_SHOWN:
        ends = np.cumsum([parameter.size for parameter in fingerprint.parameters])
        values = np.split(fingerprint.points[0], ends)
        point = ", ".join(
            f"{json.dumps(parameter.name)} = {' '.join(f'{v:.9g}' for v in value)}"
            for parameter, value in zip(fingerprint.parameters, values, strict=False)
        )
        totals = ", ".join(f"{value:.4f}" for value in fingerprint.log_likelihood[0])
        notes.append(f"To check yours: at {point}, the historical log likelihood is {totals}.")
    return notes + [f"WARNING: {json.dumps(problem)}" for problem in problems]


def _comment(paragraphs: Iterable[str], mark: str) -> list[str]:
    wrapped = [textwrap.wrap(text, _WIDTH, break_long_words=False) for text in paragraphs]
    return [f"{mark} {line}" for lines in wrapped for line in lines]


def _numbers(values: Array) -> str:
    text = ", ".join(map(repr, values.tolist()))
    return "\n      ".join(textwrap.wrap(text, _WIDTH, break_on_hyphens=False))


def _entries(sources: int) -> list[str]:
    return [f"a0[{k}]" for k in range(1, sources + 1)]


def stan(curve: Curve, is_vector: bool, a0_min: float, notes: Sequence[str]) -> str:
    mixture, line = _mixture(curve), _extrapolation(curve)
    size, sources = mixture.rates.shape
    usage = (
        f"Declare a0 with <lower={a0_min!r}, upper=1>: log_c rejects any other value. "
        "Stan's ~ drops constants, so write the history with target += and an _lpdf or _lpmf: "
        "target += a0 * binomial_lpmf(y0 | n0, p) - log_c(a0);"
    )
    body = [f"vector[{size}] terms = [{_numbers(mixture.log_weights)}]';"]
    if is_vector:
        entries = _entries(sources)
        low, high = "min(a0)", "max(a0)"
    else:
        inside = f"fmin(fmax(a0, {line['start']!r}), {line['stop']!r})" if line else "a0"
        body.append(f"real inside = {inside};")
        entries = ["inside"]
        low = high = "a0"
    body.append(f"if ({low} < {a0_min!r} || {high} > 1)")
    body.append(f'  reject("log C is known only for a0 in [{a0_min!r}, 1], not ", a0);')
    for entry, rates in zip(entries, mixture.rates.T, strict=True):
        body.append(f"terms += {entry} * [{_numbers(rates)}]';")

    mixed = "log_sum_exp(terms)"
    if line:
        slope = f"a0 < inside ? {line['left_slope']!r} : {line['right_slope']!r}"
        mixed += f" + (a0 - inside) * ({slope})"
    if isinstance(curve, BlendedMixture):
        block = export_blended.stan(curve, mixed, _numbers)
        body += ["{", *(f"  {text}".replace("@", "npp_") for text in block), "}"]
    else:
        body.append(f"return {mixed};")
    head = ["functions {", f"  real log_c({'vector' if is_vector else 'real'} a0) {{"]
    function = [*head, *(f"    {text}" for text in body), "  }", "}", ""]
    return "\n".join([*_comment([*notes, usage], "//"), *function])


def jags(curve: Curve, is_vector: bool, a0_min: float, notes: Sequence[str]) -> str:
    mixture, line = _mixture(curve), _extrapolation(curve)
    size, sources = mixture.rates.shape
    usage = (
        "Put these lines in the model block. They define log_c from a0, whose prior must keep it "
        f"in range, as dunif({a0_min!r}, 1) does: JAGS rejects any other value. Its logdensity "
        "functions keep their constants. With the datum zero = 0, and a number that keeps the mean "
        "positive: zero ~ dpois(1e4 + log_c - a0 * logdensity.bin(y0, p, n0))"
    )
    body = [f"npp_log_weight <- c({_numbers(mixture.log_weights)})"]
    body += [f"npp_rate_{k} <- c({_numbers(rates)})" for k, rates in enumerate(mixture.rates.T, 1)]
    if is_vector:
        entries = _entries(sources)
    else:
        inside = f"min(max(a0, {line['start']!r}), {line['stop']!r})" if line else "a0"
        body.append(f"npp_inside <- {inside}")
        entries = ["npp_inside"]
    products = " + ".join(f"{entry} * npp_rate_{k}" for k, entry in enumerate(entries, 1))
    # npp_outside is 0 within the range of a0, and NaN outside it. A product with 0 would not do,
    # since JAGS takes that to be 0.
    body.append(f"npp_margin <- sqrt(min(min(a0) - {a0_min!r}, 1 - max(a0)))")
    body.append("npp_outside <- npp_margin - npp_margin")
    body += [f"npp_terms <- npp_log_weight + {products}", "npp_top <- max(npp_terms)"]
    share = "npp_share[npp_i] <- exp(npp_terms[npp_i] - npp_top)"
    body.append(f"for (npp_i in 1:{size}) {{ {share} }}")

    mixed = "npp_top + log(sum(npp_share))"
    if line:
        slope = f"ifelse(a0 < npp_inside, {line['left_slope']!r}, {line['right_slope']!r})"
        mixed += f" + (a0 - npp_inside) * {slope}"
    if isinstance(curve, BlendedMixture):
        body += [text.replace("@", "npp_") for text in export_blended.jags(curve, mixed, _numbers)]
    else:
        body.append(f"log_c <- npp_outside + {mixed}")
    return "\n".join([*_comment([*notes, usage], "#"), *body, ""])
