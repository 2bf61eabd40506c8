"""Controllers with tunable parameters."""
