"""The paper's model on k-space: the tracking solver with a prior mean of zero, and a search for exact supports."""
