"""Summarize a frame of patients as a paper would."""

import numpy as np
import pandas as pd

import pymc_npp as npp
from tests.formula.trials import LEFT

SUMMARIZED = [family for family in LEFT if family != "ordinal"]


def kaplan_meier(time, event):
    """The curve at each time at which a patient leaves."""
    time, event = np.asarray(time, float), np.asarray(event, bool)
    times = np.unique(time)
    kept = [1 - (event & (time == t)).sum() / (time >= t).sum() for t in times]
    return times, np.cumprod(kept)


def at_risk(time, step):
    return {t: int((np.asarray(time) >= t).sum()) for t in np.arange(0, max(time), step)}


def curve_of(time, event, step=1, **options):
    return npp.published.curve(*kaplan_meier(time, event), at_risk=at_risk(time, step), **options)


def means_of(frame):
    return {"age": frame["age"].mean(), "sex[M]": (frame["sex"] == "M").mean()}


def summary_of(family, frame, with_means=True):
    """Of one arm of `tests.formula.trials`."""
    means = means_of(frame) if with_means else {}
    if family in ("weibull", "piecewise", "lognormal"):
        return curve_of(frame["time"], frame["event"], means=means)
    if family == "mmrm":
        last = frame[frame["week"] == 12]["score"]
        row = {"week": 12, "n": len(last), "mean": last.mean(), "sd": last.std()}
    elif family == "gaussian":
        row = {"n": len(frame), "mean": frame["weight"].mean(), "sd": frame["weight"].std()}
    elif family == "bernoulli":
        row = {"n": len(frame), "events": frame["cured"].sum()}
    elif family == "binomial":
        row = {"n": 4 * len(frame), "events": frame["hits"].sum()}
    else:
        row = {"n": len(frame), "events": frame["count"].sum(), "exposure": frame["years"].sum()}
    return npp.published.arms(pd.DataFrame([row | means]))
