"""The pages of charge-density waves and their models."""
