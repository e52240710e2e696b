"""Make the README's animation again, from the phantom: `python -m scripts.animation [GIF]`."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import sblmri
from sblmri.operators.fourier import to_image
from sblmri.simulation.phantom import FRAME_SECONDS, beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate

GIF = Path(__file__).parents[1] / "docs" / "animation.gif"
SIDE, SHOWN_SIDE, CAPTION, GREYS = 128, 224, 24, 48
FRAMES, SHOWN = 32, slice(8, None)
"""The first frames, which measure more lines or have little past, are left out."""
SCAN = Undersampling(coils=8, fraction=1 / 6)


def panels() -> dict[str, np.ndarray]:
    kspace = np.zeros((FRAMES, SCAN.coils, SIDE, SIDE), np.complex64)
    for whole, frame in zip(kspace, simulate(beating_heart((SIDE, SIDE), FRAMES), SCAN), strict=True):
        whole[:, frame.measurements.lines] = frame.measurements.kspace
    return {
        "Zero-filled": np.linalg.norm(to_image(kspace), axis=1)[SHOWN],
        "Live": abs(sblmri.reconstruct(kspace, refine=False).images)[SHOWN],
        "Refined": abs(sblmri.reconstruct(kspace).images)[SHOWN],
    }


def picture(images: dict[str, np.ndarray], white: float) -> Image.Image:
    sheet = Image.new("L", (len(images) * SHOWN_SIDE, SHOWN_SIDE + CAPTION))
    for n, (title, image) in enumerate(images.items()):
        grey = Image.fromarray((255 * np.clip(image / white, 0, 1)).astype(np.uint8))
        sheet.paste(grey.resize((SHOWN_SIDE, SHOWN_SIDE), Image.Resampling.BICUBIC), (n * SHOWN_SIDE, CAPTION))
        middle = ((n + 0.5) * SHOWN_SIDE, CAPTION / 2)
        ImageDraw.Draw(sheet).text(middle, title, 255, ImageFont.load_default(15), anchor="mm")
    return sheet.point(lambda level: level * GREYS // 256 * 255 // (GREYS - 1))


def main(path: Path) -> None:
    series = panels()
    white = float(np.percentile(series["Refined"], 99.8))
    first, *rest = (picture(dict(zip(series, each, strict=True)), white) for each in zip(*series.values(), strict=True))
    first.save(path, save_all=True, append_images=rest, duration=round(FRAME_SECONDS, 2) * 1000, loop=0)
    print(f"Wrote {path}: {path.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else GIF)
