"""Markets with other products than the fitted ones."""
