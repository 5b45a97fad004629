"""Results as plain records, and the ways to show them as text and as HTML.

Plots and pages take a record. The public class of a result extends its record with methods, such
as `save`, and so lies above them, beside the function that returns it.
"""
