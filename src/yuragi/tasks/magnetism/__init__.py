"""The tasks of exchange, magnetic order and spin waves."""
