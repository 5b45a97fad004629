"""The data of one trial: drawn, listed, or already seen."""
