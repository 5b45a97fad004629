"""An earlier posterior as a source: its draws, the density fitted to them, and its likelihood."""
