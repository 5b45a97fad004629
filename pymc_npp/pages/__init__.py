"""Results as single HTML files. Importing this package registers each kind of page."""

from pymc_npp.pages import design_page, report_page

__all__ = ["design_page", "report_page"]
