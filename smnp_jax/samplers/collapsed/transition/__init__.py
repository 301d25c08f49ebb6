"""One step: fresh lattice shifts, any jumps between modes, and an HMC move."""
