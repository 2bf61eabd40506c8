"""Controllers of full order that are optimal in the H2 or the H∞ norm."""
