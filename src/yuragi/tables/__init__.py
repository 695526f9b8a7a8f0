"""The tables of a job file that tasks share, and how each makes a model."""
