"""The forms that a fitted log C takes."""
