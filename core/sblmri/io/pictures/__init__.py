"""Image series as pictures and video."""
