"""A measured radial frame from 16 coils (Rosenzweig et al. 2018), drawn beside BART's. It has no truth to score.

sblmri is on the left; on the right are `estdelay`, `ecalib` and `pics`. Each is white at its own 99.5th percentile.
"""

from pathlib import Path

import imageio.v3 as imageio
import numpy as np

import sblmri
from benchmarks import bart
from benchmarks.cases import measured_radial_frame
from benchmarks.common import argument_parser
from sblmri.operators.nufft import density_weights

SHAPE = (192, 192)
SPOKES = 69


def panels(fields: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    settings = sblmri.Settings(SHAPE, "noncartesian")
    ours = abs(sblmri.step(sblmri.State(settings), sblmri.parse_frame(settings, fields).measurements)[1].image)
    kspace = fields["kspace"].reshape(1, len(fields["kspace"]), SPOKES, -1)
    trajectory = bart.delay_corrected(kspace, fields["trajectory"].reshape(1, SPOKES, -1, 2))
    maps = bart.ecalib_radial(kspace, trajectory, SHAPE[0])
    weights = np.sqrt(density_weights(fields["trajectory"], SHAPE)).reshape(1, SPOKES, -1)
    options = "-R W:3:0:0.003 -e -p weights -i 50"
    return ours, abs(bart.pics_radial(kspace / ours.max(), trajectory, maps, weights, options)[0])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("picture", type=Path, help="the PNG to write")
    options = parser.parse_args()
    picture = np.hstack([panel / np.percentile(panel, 99.5) for panel in panels(measured_radial_frame(options.data))])
    imageio.imwrite(options.picture, (255 * picture.clip(0, 1)).astype(np.uint8))


if __name__ == "__main__":
    main()
