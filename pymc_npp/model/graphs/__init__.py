"""PyTensor graphs, their rewrites and their evaluation. Nothing here knows a model."""
