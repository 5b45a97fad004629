"""Results as plain records, and the ways to show them as text and as HTML."""
