"""The phantom at rest, at the end of diastole, with the contrast of a balanced steady-state cine.

It is seen from the feet, so the spine is at the bottom and the patient's left is on the right.
"""

from collections.abc import Iterator

import numpy as np

from sblmri.simulation.phantom.canvas import Canvas, mirrored, outline, oval

BLOOD, FAT, FLUID, MARROW, MUSCLE, MYOCARDIUM, LUNG, BONE = 0.8, 0.85, 0.9, 0.36, 0.19, 0.2, 0.03, 0.04

LEFT_VENTRICLE = 40 - 27j
CAVITY_MM = 28.0
WALL_MM = 8.5

SKIN = [-113j, 35 - 117j, 85 - 113j, 132 - 82j, 160 - 28j, 163 + 30j, 143 + 85j, 95 + 116j, 35 + 123j, 119j]
RIB_CAGE = [-89j, 36 - 90j, 78 - 80j, 112 - 50j, 129 - 2j, 124 + 48j, 96 + 81j, 56 + 89j, 28 + 72j, 64j]
RIGHT_LUNG = [
    -18 - 87j,
    -45 - 87j,
    -78 - 79j,
    -111 - 49j,
    -128 - 2j,
    -123 + 48j,
    -95 + 80j,
    -56 + 88j,
    -30 + 70j,
    -24 + 42j,
]
RIGHT_LUNG += [-17 + 22j, -29 + 4j, -32 - 30j, -21 - 60j, -11 - 76j]
LEFT_LUNG = [54 - 84j, 80 - 77j, 111 - 49j, 128 - 2j, 123 + 48j, 95 + 80j, 57 + 88j, 36 + 72j, 43 + 48j, 36 + 27j]
LEFT_LUNG += [34 + 8j, 58 - 8j, 66 - 40j, 53 - 66j]
RIGHT_VENTRICLE = [34 - 65j, 23 - 74j, 3 - 73j, -14 - 58j, -24 - 34j, -24 - 8j, -8 + 2j, 14 - 1j, 28 - 30j]


def chest(side: int) -> Canvas:
    """All but the heart."""
    canvas = Canvas(side, seed=1)
    grain = 1 + 0.05 * canvas.noise(2.5) + 0.04 * canvas.noise(9)
    _wall(canvas, grain)
    _viscera(canvas, grain)
    _spine(canvas, grain)
    # Coils lie on the chest and the back, so the signal falls off towards the middle and the flanks.
    canvas.signal *= 0.72 + 0.3 * np.minimum((canvas.points.imag / 115) ** 2, 1)
    return canvas


def heart(side: int) -> Canvas:
    """Both ventricles on their short axis, in their fat."""
    canvas = Canvas(side, seed=2)
    muscle = MYOCARDIUM * (1 + 0.06 * canvas.noise(2.5) + 0.05 * canvas.noise(10))
    blood = BLOOD * (1 + 0.02 * canvas.noise(4) + 0.05 * canvas.noise(14))
    ragged = canvas.noise(3.2)
    offset = canvas.points - LEFT_VENTRICLE
    bearing = np.angle(offset)
    left = CAVITY_MM - abs(offset) * (1 + 0.03 * np.cos(2 * bearing + 0.6))
    right = canvas.depth(canvas.inside(outline(RIGHT_VENTRICLE)))
    surface = np.maximum(left + WALL_MM, right + 3)

    grooves = canvas.inside(oval(36 - 68j, 34, 17, 28), oval(12 + 5j, 34, 13, 8), oval(-25 - 12j, 15, 34, -10))
    fat = canvas.depth((surface > -2 - 0.6 * canvas.noise(18)) | grooves)
    canvas.paint(fat > -1.2, 0.12)
    canvas.paint(fat > 0, 0.8 * FAT * (1 + 0.08 * ragged))
    # Where fat meets water their signals cancel, which draws a dark line.
    canvas.paint(surface > -0.6, 0.08)
    canvas.paint(surface > 0.4, muscle)
    canvas.paint((right > 0) & (left < -WALL_MM), 0.93 * blood)
    canvas.paint((right > 0) & (left < -WALL_MM - 2) & (ragged > 0.15 + right / 4.5), 1.7 * muscle)
    canvas.paint(canvas.inside(oval(-5 - 57j, 11, 4, 60), oval(-16 - 14j, 8, 3.5, -30)), 1.4 * muscle)
    # The septum is smooth, and the free wall trabeculated.
    canvas.paint(left > 0, blood)
    canvas.paint((left > 0) & (left < 1.1 * (1 + np.cos(bearing)) * ragged), 1.7 * muscle)
    papillary = canvas.inside(oval(LEFT_VENTRICLE + 16 - 12j, 12, 9, 50), oval(LEFT_VENTRICLE + 8 + 18j, 13, 9, -20))
    canvas.paint(canvas.depth(papillary) > 0.55 * ragged, 1.15 * muscle)
    for artery in (39 - 69j, 11 + 6j):
        canvas.paint(canvas.inside(oval(artery, 5.5, 5.5)), 0.15)
        canvas.paint(canvas.inside(oval(artery, 3, 3)), BLOOD)
    return canvas


def _wall(canvas: Canvas, grain: np.ndarray) -> None:
    """Skin, fat, sheets of muscle with fat between them, ribs and sternum."""
    under_skin = canvas.depth(canvas.inside(mirrored(SKIN)))
    cage = mirrored(RIB_CAGE)
    over_cage = -canvas.depth(canvas.inside(cage))
    wander = canvas.noise(30)
    canvas.paint(under_skin > 0, 0.3)
    canvas.paint(under_skin > 1.5, FAT * grain * (1 - 0.13 * np.exp(-((canvas.noise(5) / 0.3) ** 2))))
    muscle = under_skin - 9.5 - 1.2 * wander - 3 * (canvas.points.real / 150) ** 2
    canvas.paint(muscle > 0, 0.07)
    marbling = np.maximum(canvas.noise(2.5, stretch=3) + 0.6 * canvas.noise(14) - 1.3, 0)
    canvas.paint(muscle > 1, MUSCLE * grain + 0.16 * marbling)
    sheet = abs(over_cage - 11 - wander) < 0.9 + 0.7 * canvas.noise(22)
    canvas.paint(sheet & (muscle > 1), 0.65 * FAT * grain)
    canvas.paint((over_cage < 1.2) & (muscle > 1), 0.5 * FAT * grain)

    ribs = [oval(-96j, 30, 11)]
    for place, length in ((15, 20), (34, 15), (50, 16), (66, 17), (82, 20), (99, 26)):
        for at in (place, len(cage) - 2 - place):
            tangent = (cage[at + 1] - cage[at - 1]) / abs(cage[at + 1] - cage[at - 1])
            ribs.append(oval(cage[at] - 5j * tangent, length, 8.5, np.angle(tangent, deg=True)))
    _bone(canvas, canvas.inside(*ribs), 1.15 * grain)
    canvas.paint(over_cage < 0, 0.5 * FAT * grain * (1 + 0.12 * canvas.noise(6)))


def _viscera(canvas: Canvas, grain: np.ndarray) -> None:
    """Lungs and their vessels, the great vessels and the gullet."""
    lungs = canvas.inside(outline(RIGHT_LUNG), outline(LEFT_LUNG))
    haze = LUNG * (1.3 + canvas.points.imag / 200 + 0.3 * canvas.noise(5))
    canvas.paint(lungs, haze)
    roots = [(-30 + 18j, 2.5), (-32 + 8j, 3.3), (-28 + 28j, 1.95), (-38 - 8j, 4.0)]
    roots += [(38 + 20j, 0.05), (40 + 26j, 0.6), (44 + 34j, 1.05), (62 + 12j, -0.6)]
    vessels = [branch for root, heading in roots for branch in _branches(canvas.rng, root, heading, 4.2)]
    # A vessel wanders in and out of the slice.
    in_slice = np.clip(0.35 + 0.4 * canvas.noise(9), 0, 1)
    canvas.paint(lungs & canvas.along(vessels), haze + 0.5 * in_slice)
    spots = canvas.rng.uniform(-125, 125, (150, 2)) @ [1, 0.7j]
    end_on = [oval(spot, *canvas.rng.uniform(1, 3.4 - abs(spot.real) / 80, 2)) for spot in spots]
    canvas.paint(lungs & canvas.inside(*end_on), 0.25 + 0.3 * in_slice)

    for centre, width, height, signal in (
        (25 + 41j, 25, 24, BLOOD),
        (-17 + 17j, 22, 17, BLOOD),
        (6 + 24j, 13, 9, 0.25),
    ):
        canvas.paint(canvas.inside(oval(centre, width + 4, height + 4)), 0.13)
        canvas.paint(canvas.inside(oval(centre, width, height)), 1.2 * signal * (1 + 0.3 * (grain - 1)))


def _branches(rng: np.random.Generator, start: complex, heading: float, width: float) -> Iterator[tuple]:
    """A vessel and all that it divides into, as (curve, width)."""
    headings = heading + np.cumsum(rng.normal(0, 0.13, 5))
    curve = start + np.append(0, np.cumsum(np.exp(1j * headings))) * rng.uniform(2.2, 3.4) * width**0.4
    yield curve, width
    if width > 1.3:
        for side in (-1, 1):
            turn, narrowing = rng.uniform(0.15, 0.6), rng.uniform(0.55, 0.8)
            yield from _branches(rng, curve[-1], headings[-1] + side * turn, width * narrowing)


def _spine(canvas: Canvas, grain: np.ndarray) -> None:
    arch = mirrored([66j, 14 + 68j, 21 + 78j, 35 + 88j, 31 + 93j, 14 + 89j, 5 + 94j, 3 + 105j, 108j])
    _bone(canvas, canvas.inside(arch), 0.85 * grain)
    _bone(canvas, canvas.inside(mirrored([36j, 11 + 39j, 17 + 51j, 16 + 64j, 8 + 68j, 67j])), grain**2)
    canvas.paint(canvas.inside(oval(78j, 20, 18)), BONE)
    canvas.paint(canvas.inside(oval(78j, 16, 14)), FLUID)
    canvas.paint(canvas.inside(oval(77j, 9, 7.5)), 0.27)


def _bone(canvas: Canvas, region: np.ndarray, grain: np.ndarray) -> None:
    canvas.paint(region, BONE)
    canvas.paint(canvas.depth(region) > 1.7, MARROW * grain)
