"""The mathematics: a density for draws on an unconstrained scale, and its ratio to a prior.

Nothing here is random, so the same draws always give the same density.
"""
