"""The fitted curve, its fingerprint and its file."""
