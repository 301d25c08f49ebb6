"""The collapsed sampler for counts from markets, each with its own demand shocks."""
