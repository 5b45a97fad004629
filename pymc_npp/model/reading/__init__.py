"""Read a model: its sources, rows, priors and parameter space, and the target they make."""
