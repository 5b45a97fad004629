"""R's formulas: their grammar, their types and functions, and their design matrix."""
