"""The default sampler: HMC on θ, with the latent utilities integrated out."""
