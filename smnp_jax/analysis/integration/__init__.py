"""Choice probabilities and their slopes, for many cases under many posterior draws."""
