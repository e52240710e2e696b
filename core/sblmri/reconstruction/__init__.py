"""A whole scan reconstructed in this process: `sblmri.reconstruct`, and what the command line shares with it."""
