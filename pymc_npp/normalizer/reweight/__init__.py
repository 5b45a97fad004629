"""C(a0) from one pool of weighted draws, which serves every a0 at once. In reading order:

1. `draws.py` is what a weighted sample says about C, and `pool.py` gives the weights.
2. `engine.py` adds draws until the error is small at the a0 of a `region.py`, within a `budget.py`.
3. `ladder.py` walks from the largest a0 down to the smallest. `rungs.py` draws at each step, and
   `scouting.py` starts another walk from each mode that was missed.
4. For a model with many random effects, `blocks.py` finds them, `marginal.py` integrates them out,
   and `block_rungs.py` takes the place of `rungs.py`.
5. `checks.py` judges the pool, and `finite.py` recognizes an infinite C.
6. `compress.py` shortens the pool to a mixture, whose weights `refit.py` adjusts.
"""
