"""The tastes: how coefficients differ between households, with their coordinates and prior."""
