"""A frame to `ChoiceData`."""
