"""Normal orthant probabilities: the GHK estimate on a lattice, and its parts."""
