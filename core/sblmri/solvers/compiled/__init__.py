"""The fast twins of `passes` and `encoding`: the same arithmetic, fused, and compiled by Numba."""
