"""Normalized densities fitted to a target, to draw from or to precondition NUTS."""
