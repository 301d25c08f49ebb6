"""The samplers: what turns a posterior into draws, and what runs them."""
