"""The pages of bands, site potentials and the electron gas."""
