"""The posterior as a mixture of normals, with a check of how far that can be trusted."""
