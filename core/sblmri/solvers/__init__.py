"""The step, and the solvers behind it."""
