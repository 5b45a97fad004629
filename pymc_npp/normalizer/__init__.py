"""The normalizing function C(a0): all that fits it by default, its curve, file and exports."""
