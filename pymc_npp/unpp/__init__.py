"""The estimator of Chen and Lu: C(a0) as the density of a0 under the unnormalized prior."""
