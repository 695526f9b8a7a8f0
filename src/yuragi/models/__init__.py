"""Frozen descriptions of a material. A model knows no temperature or file."""
