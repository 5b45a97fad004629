"""Weights that make external patients resemble the trial's."""
