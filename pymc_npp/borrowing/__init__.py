"""The calls that make a model borrow: `borrow`, `fit_normalizer` and the distribution."""
