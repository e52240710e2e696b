"""Sparse Bayesian learning with an explicit matrix."""
