"""The tasks of crystals in an engine, and quantum nuclei."""
