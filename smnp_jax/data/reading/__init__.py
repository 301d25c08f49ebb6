"""Files, and other libraries' frames, to a pandas frame."""
