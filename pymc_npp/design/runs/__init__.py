"""Batches of trials, workers and checkpoints."""
