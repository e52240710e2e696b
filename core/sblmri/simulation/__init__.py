"""Scans that need no scanner: sampling patterns, and a phantom to sample."""
