"""`python -m smnp_jax` is `smnp`."""

from smnp_jax.cli.commands import main

main()
