"""The pages of exchange, magnetic order and spin waves."""
