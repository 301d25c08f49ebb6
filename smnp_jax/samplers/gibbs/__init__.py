"""The sampler of the paper's Appendix B."""
