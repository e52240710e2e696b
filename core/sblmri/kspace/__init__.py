"""The matrix-free solvers, for measurements in k-space."""
