"""Point a user of bare reticulate to the R package, which converts what reticulate garbles."""

import sys
import traceback
import warnings

_POINTER = (
    "From R, use the R package pymcnpp: install it with 'R CMD INSTALL r' in the clone, and write "
    "npp_from_formula(...) for npp$from_formula(...). Through reticulate alone, names are lost and "
    "NA becomes a value."
)


def _is_called_straight_from_r() -> bool:
    """And not by Python code that R runs, as the R package's own or a notebook's."""
    if "rpycall" not in sys.modules:  # which reticulate builds in
        return False
    *_, (outermost, _) = traceback.walk_stack(sys._getframe())
    package = str(outermost.f_globals.get("__name__")).partition(".")[0]
    return package in ("pymc_npp", "importlib", "rpytools")


def warn_of_bare_import() -> None:
    if _is_called_straight_from_r():
        warnings.warn(_POINTER, stacklevel=1)


def refuse_bare_call() -> None:
    """Its frames may already hold values in place of NA, which nothing here could tell."""
    if _is_called_straight_from_r():
        raise TypeError(_POINTER)
