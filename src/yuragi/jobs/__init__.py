"""Reading a job file; its sweeps and the graph of its steps; and running those."""
