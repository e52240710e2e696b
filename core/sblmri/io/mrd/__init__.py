"""MRD (ISMRMRD) files, and the stream protocol."""
