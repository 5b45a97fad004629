"""Fit log C for many sources by Laplace's method, corrected by importance sampling.

The formula that is fitted is in `curves/blended.py`. In reading order:

1. `band.py` splits the a0 between that formula and a mixture, and picks a0 to learn from.
2. `surrogate.py` learns a polynomial for each log likelihood, in the coordinates of `frame.py`, by
   the least squares of `sparse.py`. `regularity.py` gives up where Laplace's method is unsafe.
3. `biases.py` measures what the polynomials cost in log C, and `polish.py` removes most of that.
4. `survey.py` measures the error that is left, by `transport.py`, and `correction.py` regresses it
   on features of a0. `misses.py` widens the stated error to cover the worst that was seen.
"""
