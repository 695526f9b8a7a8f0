"""The tasks of pairing by spin fluctuations and by phonons."""
