"""PyTensor graphs, their evaluation, and nutpie. Nothing here knows a model."""
