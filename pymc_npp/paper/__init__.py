"""The method of Chen and Lu (2026), in which C(a0) is read off draws of a0.

Under the unnormalized power prior, with a uniform prior on a0, the density of a0 is proportional to
C(a0). Start at `steps.py`, which has a public function for each of the three steps:

1. `unpp_model` derives that prior's model, in `model.py`. a0 is on one of the `scales.py`, and may
   have a `weighting.py`. `laplace.py` finds log C(1).
2. `sample_unpp` draws a0 from it, in `sampling.py`.
3. `fit_mixture` turns the draws into log C, in `fitting.py`. `mixture.py` fits their density, and
   `extrapolate.py` anchors that and continues it by a line where there are no draws.
"""
