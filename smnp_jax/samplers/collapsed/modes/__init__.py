"""The posterior's modes: the search for them, and a normal approximation of each."""
