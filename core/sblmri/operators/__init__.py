"""Linear maps, written plainly: the FFT on and off the grid, coil encoding, and wavelets."""
