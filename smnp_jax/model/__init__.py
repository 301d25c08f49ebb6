"""The model as arrays: parameters, prior, choice probabilities and simulation."""
