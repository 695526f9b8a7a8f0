"""The files of other programs, to and from models."""
