"""The steps of Chen and Lu's method, on a PyMC model."""
