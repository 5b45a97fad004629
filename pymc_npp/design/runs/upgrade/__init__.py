"""Bring a checkpoint of versions 1 to 4 up to date. No other code knows those versions."""
