"""The matrix-free solver that tracks a sequence measured in k-space."""
