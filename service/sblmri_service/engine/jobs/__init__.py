"""Jobs that make a further series from a stored session: its refinement, one clean beat, and draws."""
