"""The pages of crystals in an engine, and quantum nuclei."""
