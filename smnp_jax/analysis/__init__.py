"""What follows from a fit: predictions, scores, comparisons, economics and studies."""
