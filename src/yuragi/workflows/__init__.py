"""What joins two solvers, or a solver and an engine. Each is a function from models to a typed result."""
