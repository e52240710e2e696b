"""NIfTI-1 and NIfTI-2 in one file. The first axis is x and the second y; the affine says where they point."""
