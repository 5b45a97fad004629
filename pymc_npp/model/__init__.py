"""Reading, rewriting, compiling and sampling PyMC models."""
