"""How demand responds to a variable, in that variable's own units and with posterior intervals."""
