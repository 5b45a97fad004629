"""Normalized densities fitted to a target, to draw from or to precondition NUTS. In reading order:

1. `student.py` is the proposal itself, a multivariate Student-t.
2. `chart.py` and `skew.py` change its coordinates, to take out funnels and skew.
3. `modes.py` gives a first proposal, `fitting.py` fits one to weighted points, and `adaptation.py`
   improves one from its own draws. Where that fails, `hamiltonian.py` runs chains to fit to.
4. `conditional.py` stands apart: it proposes many random effects, given the other parameters.
"""
