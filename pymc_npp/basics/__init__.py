"""What every other place uses: argument checks, warnings, digits, and tools for weighted draws."""
