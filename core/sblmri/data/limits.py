"""The sizes that the solvers accept. A server may set lower ones."""

MAX_SIDE = 1024
"""Height or width of an image reconstructed from k-space."""

MAX_DENSE_PIXELS = 64 * 64
"""Pixels of an image under the `matrix` operator, whose cost grows with the cube of this."""

MAX_MATRIX_ENTRIES = 2**25
"""Measurements times pixels, for one frame under the `matrix` operator."""

MAX_GAUSSIAN_PIXELS = 128 * 128
"""Pixels of an image under the `gaussian` operator."""

MAX_GAUSSIAN_ENTRIES = 2**28
"""Measurements times pixels, for one `gaussian` frame: 1 GiB in single precision."""

MAX_COILS = 128
"""Receive channels. They are compressed to a few virtual coils before the solve."""

MAX_SAMPLES = 2**20
"""Samples per coil in one non-Cartesian frame."""

MIN_NOISE_SAMPLES = 16
"""Samples per coil that whitening needs."""

MAX_SAMPLE_SECONDS = 1.0
"""Time from a sample's excitation. No readout is longer, so larger values are in another unit."""

MAX_OFF_RESONANCE_HZ = 1e5

MAX_TRIGGER_SECONDS = 60.0
"""Time since the R wave. Larger values are in milliseconds, or come from a lead that has fallen off."""

MAX_LEVELS = 6

MAX_EFFORT = 5

MAGNITUDE_RANGE = (1e-30, 1e30)
"""Where an array's peak must lie, unless it is zero. Single precision holds these with room for a transform's gain."""
