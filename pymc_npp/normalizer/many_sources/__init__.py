"""Fit log C for many sources by Laplace's method, corrected by importance sampling."""
