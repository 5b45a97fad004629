"""The PyMC model of a formula. One path writes it, for real and for planned data."""
