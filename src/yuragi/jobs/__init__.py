"""Job files: their schema, a module per task, and the storage of results."""
