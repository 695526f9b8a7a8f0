"""How electrons respond to a perturbation, which several solvers need."""
