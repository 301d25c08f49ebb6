"""From files and frames to `ChoiceData`, and from a formula to the design arrays."""
