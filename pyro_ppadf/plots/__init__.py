"""Pictures of fits and results."""
