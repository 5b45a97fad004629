"""The posterior of one trial, on arrays and callables."""
