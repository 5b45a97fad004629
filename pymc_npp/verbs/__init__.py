"""The calls that make a borrowing model or a normalizer."""
