"""The support of the shift-invariant transform, drawn like that of an orthonormal one."""

import numpy as np

from sblmri.kspace.undecimated import FilterBank


def nested_support(bank: FilterBank, energies: np.ndarray, threshold: float) -> np.ndarray:
    """Where either plane's energy exceeds `threshold`, for one shift of the transform, in the nested layout."""
    above = energies[..., : bank.columns] > threshold
    bands = [band[:: 2**level, :: 2**level] for band, level in zip(above[0] | above[1], _levels(bank), strict=True)]
    picture = bands[-1]
    for level in reversed(range(bank.levels)):
        along_x, along_y, diagonal = bands[3 * level : 3 * level + 3]
        height, width = diagonal.shape
        picture = np.block([[picture[:height, :width], along_x], [along_y, diagonal]])
    return picture[: bank.shape[0], : bank.shape[1]]


def _levels(bank: FilterBank) -> list[int]:
    return [min(band // 3, bank.levels - 1) for band in range(len(bank.shares))]
