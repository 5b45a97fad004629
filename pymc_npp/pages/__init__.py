"""Results as single HTML files."""
