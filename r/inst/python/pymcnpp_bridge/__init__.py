"""The Python half of the R package pymcnpp.

reticulate's own conversions differ between its versions, and lose names and NA. So values cross as
nodes: dicts with a "kind", made only of text, bytes, lists and dicts. `encode.R` writes the nodes
that `from_r` reads, and `decode.R` reads those that `to_r` writes.
"""

from pymcnpp_bridge.running import interrupt, run

__all__ = ["interrupt", "run"]
