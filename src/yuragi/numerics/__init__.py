"""Numerical methods that know nothing of materials."""
