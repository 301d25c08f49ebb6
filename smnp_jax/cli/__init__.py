"""The `smnp` command. It imports the rest of the package only once a command runs."""
