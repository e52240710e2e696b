"""Pulseq scans, as twix or converted to MRD: what the sequence says of each readout, and how to do without it."""
