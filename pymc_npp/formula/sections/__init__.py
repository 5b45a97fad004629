"""The sections that a formula model adds to its report."""
