"""A reconstruction as a notebook shows it: a playing cine, with its figures and warnings below."""

import base64
import html
import math
from collections.abc import Sequence

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.io.pictures.gif import gif_chunks
from sblmri.io.pictures.writing import montage

MOST_SLICES = 9
MOST_PIXELS = 2**23
"""Of all frames together. The picture is saved with the notebook, and takes about a byte for each."""
LEAST_WIDTH = 320
WHITE_PERCENTILE = 99.8


def cine_html(images: np.ndarray, geometry: Geometry, estimated: np.ndarray, warnings: Sequence[str]) -> str:
    """`images` are (frame, y, x) or (frame, z, y, x). A GIF plays where notebooks run no script."""
    stacks = images if images.ndim == 4 else images[:, None]
    frames, depth, height, width = stacks.shape
    count = min(depth, MOST_SLICES)
    slices = ((np.arange(count) + 0.5) * depth / count).astype(int)
    most = max(1, MOST_PIXELS // montage(stacks[0, slices], geometry.pixel_spacing_mm).size)
    pictures = [montage(stack[slices], geometry.pixel_spacing_mm) for stack in stacks[:most]]
    white = float(np.percentile(pictures, WHITE_PERCENTILE) or np.max(pictures) or 1)
    gif = base64.b64encode(b"".join(gif_chunks(pictures, white, geometry.frame_seconds))).decode()

    caption = f"{frames} frame{'s' * (frames > 1)} of {f'{depth}×' * (depth > 1)}{height}×{width}"
    if (error := float(np.mean(estimated))) > 0:
        caption += f", estimated NMSE {10 * math.log10(error):.1f} dB"
    shown = [f"the first {len(pictures)} frames"] * (len(pictures) < frames) + [f"{count} slices"] * (count < depth)
    caption += f" (shown: {' and '.join(shown)})" * bool(shown)
    shown_width = pictures[0].shape[1] * math.ceil(LEAST_WIDTH / pictures[0].shape[1])
    lines = "".join(f"<br>{html.escape(warning)}" for warning in warnings)
    picture = f'<img src="data:image/gif;base64,{gif}" width="{shown_width}" alt="{caption}">'
    return f"<div>{picture}<p>{caption}{lines}</p></div>"
