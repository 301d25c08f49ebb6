"""Many transitions of any kernel: chunks, devices, stopping and checkpoints."""
