"""The tasks of charge-density waves and their models."""
