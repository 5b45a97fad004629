"""Accuracy and speed. `python -m benchmarks` rewrites the tables in docs/performance.md."""
