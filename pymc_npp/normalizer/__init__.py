"""The normalizing function C(a0): how it is fitted by default, and what a fit gives.

To see what a user gets, read `fitted.py`, which has the `Normalizer`. It holds one of the `curves/`
and a `fingerprint.py` of its model. `storage.py` saves it, and `export.py` and `export_blended.py`
write it for Stan and JAGS.

To see how it is fitted, read `target.py`, which is all that is known here of a model, and then
`estimator.py`. That uses `reweight/`, which draws from `proposals/`, and `many_sources/`.
"""
