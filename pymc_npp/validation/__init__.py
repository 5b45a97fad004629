"""The validation report. Run it as ``python -m pymc_npp.validation report.html``."""
