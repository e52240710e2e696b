"""The fast twins of `passes` and `sensing`: the same arithmetic, fused, and compiled by Numba."""
