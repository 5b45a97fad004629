"""The default estimator: C(a0) from one pool of weighted draws."""
