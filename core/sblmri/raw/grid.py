"""The grid on which an encoding is solved, from the header's two spaces.

Samples lie 1 / (encoded field of view) apart, and the recon space sets the pixel size. So k-space is first padded or
cut to `padded` = encoded field of view / pixel size, and the image is then cut to the recon matrix. Along x the cut
comes before the solver. Along y it must come after, since undersampling folds the outer rows over the inner ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.series import Geometry
from sblmri.raw.header import Encoding

MAX_READOUT = 8 * limits.MAX_SIDE
Shape = tuple[int, int]


@dataclass(frozen=True)
class Grid:
    """All are (y, x). `shape` is what the solver works on, and `image_shape` is the recon matrix.

    `resolution` is the matrix that the samples resolve within the recon field of view. `gain` keeps intensities at
    those of the orthonormal inverse FFT of the encoded matrix, whatever the recon matrix.
    """

    cartesian: bool
    shape: Shape
    image_shape: Shape
    padded: Shape
    resolution: Shape
    gain: float
    geometry: Geometry


def make_grid(encoding: Encoding, cartesian: bool) -> Grid:
    encoded, recon = np.array(encoding.encoded.matrix), np.array(encoding.recon.matrix)
    if recon.max() > limits.MAX_SIDE:
        raise _too_large("reconSpace", recon)
    padded = np.maximum(1, np.rint(recon * oversampling(encoding))).astype(int)
    if cartesian:
        resolution = encoded * recon / padded
        shape = np.array([padded[0], recon[1]])
        if padded[0] > limits.MAX_SIDE:
            raise _too_large("encodedSpace, with its phase oversampling,", shape)
        if padded[1] > MAX_READOUT:
            raise InvalidInputError("header encodedSpace", f"a readout of at most {MAX_READOUT}", str(padded[1]))
    else:
        # The encoded matrix often counts samples and spokes, so it is believed only if both axes tell the same.
        shares = encoded / padded
        resolution = recon * (shares if math.isclose(*shares, rel_tol=0.03) else 1)
        shape = recon
    gain = math.sqrt(np.prod(recon / resolution))
    fov = encoding.recon.fov_mm
    spacing = fov and (fov[0] / int(recon[0]), fov[1] / int(recon[1]))
    geometry = Geometry(spacing, encoding.recon.thickness_mm or encoding.encoded.thickness_mm)
    return Grid(cartesian, _pair(shape), _pair(recon), _pair(padded), _pair(resolution), gain, geometry)


def oversampling(encoding: Encoding) -> np.ndarray:
    """Encoded over recon field of view, (y, x). Without them, a smaller recon matrix is taken to be a cut."""
    if encoding.encoded.fov_mm and encoding.recon.fov_mm:
        return np.divide(encoding.encoded.fov_mm, encoding.recon.fov_mm)
    return np.maximum(1, np.divide(encoding.encoded.matrix, encoding.recon.matrix))


def line_range(encoding: Encoding) -> tuple[int, int, int]:
    """The first and the last `kspace_encode_step_1` to expect, and the one at the centre of k-space."""
    limit, height = encoding.lines, encoding.encoded.matrix[0]
    if limit is None or limit.maximum == 0:
        return 0, height - 1, height // 2
    # A centre of 0 is what a header holds when nobody set it, unless at most half of the lines were measured.
    unset = limit.centre == 0 and limit.maximum >= height - height // 2
    return limit.minimum, limit.maximum, height // 2 if unset else limit.centre


def fit_middle(image: np.ndarray, shape: Shape) -> np.ndarray:
    """Cut or pad the last two axes about N // 2."""
    if image.shape[-2:] == shape:
        return image
    fitted = np.zeros((*image.shape[:-2], *shape), image.dtype)
    common = np.minimum(image.shape[-2:], shape)

    def middle(array: np.ndarray) -> np.ndarray:
        top, left = np.array(array.shape[-2:]) // 2 - common // 2
        return array[..., top : top + common[0], left : left + common[1]]

    middle(fitted)[...] = middle(image)
    return fitted


def _pair(values: np.ndarray) -> Shape:
    return max(1, round(values[0].item())), max(1, round(values[1].item()))


def _too_large(space: str, shape: np.ndarray) -> InvalidInputError:
    expected = f"at most {limits.MAX_SIDE}×{limits.MAX_SIDE}"
    return InvalidInputError(f"header {space}", expected, f"{shape[0]}×{shape[1]}")
