"""A user's PyMC model: its graphs, its parts as they are read, and its copy as it is written."""
