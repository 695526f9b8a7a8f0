"""The tasks of bands, site potentials and the electron gas."""
