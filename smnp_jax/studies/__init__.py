"""Many fits as one batched job: train/test splits, and simulated data sets."""
