"""The pages of pairing by spin fluctuations and by phonons."""
