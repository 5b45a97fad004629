"""Questions asked of a model that borrows."""
