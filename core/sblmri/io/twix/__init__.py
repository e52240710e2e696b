"""Siemens raw data (twix, `.dat`), from VB to XA, and Pulseq scans among it."""
