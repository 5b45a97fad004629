"""The same figures by PyMC's own logp, its random draws and nutpie's NUTS, and by nothing else."""
