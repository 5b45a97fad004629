"""The forms that a fitted log C takes. In reading order:

1. `forms.py` has the mixture of exponentials, alone and with the paper's straight lines.
2. `blended.py` has the formula for many sources, which rests on `polynomials.py`.
3. `blended_op.py` puts that formula in a PyTensor graph, by the Numba loops of `blended_kernel.py`.
"""
