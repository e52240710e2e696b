"""The Nyquist ghost of EPI: a factor exp(g(x)) by which forward lines differ from reversed ones, after an FFT along x.

Gradient delays and eddy currents make its phase linear in x. Each receive channel adds a delay and a tilt of its own.
"""

import numpy as np
import scipy.fft

FAINT_COIL = 1e-3
"""A coil with less than this share of the strongest one's energy takes the ghost of all the coils together."""
DARK = 0.04
"""A pixel with less than this share of the energy half a field of view away may hold nothing but a ghost."""


def measured_ghost(forward: np.ndarray, backward: np.ndarray) -> np.ndarray | None:
    """g (coil, x), from the (line, coil, x) profiles of lines without phase encoding (Heid 1997).

    Lines on both sides of an opposite one are averaged, which cancels the phase that a field offset adds.
    """
    lead = forward.mean(axis=0) * backward.mean(axis=0).conj()
    if not (np.isfinite(lead).all() and lead.any()):
        return None
    total, x = lead.sum(axis=0), np.arange(lead.shape[1]) - lead.shape[1] // 2
    slope = np.angle(np.vdot(total[:-1], total[1:]))
    phase = slope * x + np.angle(np.vdot(np.exp(1j * slope * x), total))
    phase = phase + _line(np.angle(total * np.exp(-1j * phase))[None], abs(total)[None])
    tilt = np.nan_to_num(np.log(abs(forward).mean(axis=0) / abs(backward).mean(axis=0))).clip(-1, 1)
    return 1j * phase + _line(tilt + 1j * np.angle(lead * np.exp(-1j * phase)), abs(lead))


def remaining_ghost(profiles: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """g (x), from the (line, coil, x) profiles of consecutive lines, which alternate as `backward` says.

    The eddy currents of the first echoes are not yet those of the later ones. So this is the linear phase that leaves
    the image's empty parts darkest.
    """
    from scipy.optimize import minimize  # Slow to import, and only EPI needs it.

    even = len(profiles) // 2 * 2
    profiles = profiles[:even] / max(abs(profiles).max(), np.finfo(np.float32).tiny)
    ahead, behind = (scipy.fft.ifft(profiles * (backward[:even, None, None] == way), axis=0) for way in (False, True))
    cross = 2 * (ahead * behind.conj()).sum(axis=1)
    energy = np.square(abs(ahead + behind)).sum(axis=1)
    partner, x = np.roll(energy, even // 2, axis=0), np.linspace(-1, 1, profiles.shape[2])
    dark = (energy < DARK * partner) & (partner > DARK * energy.max())
    if dark.any(axis=0).sum() < 8:
        return 0j * x
    terms, cross = np.vander(x[np.nonzero(dark)[1]], 2), cross[dark].astype(complex)
    rest = energy[dark] + 1e-4 * partner[dark] - cross.real

    def brightness(line: np.ndarray) -> tuple[float, np.ndarray]:
        turned = cross * np.exp(-1j * (terms @ line))
        return np.log(rest + turned.real).mean(), (turned.imag / (rest + turned.real)) @ terms / len(terms)

    return 1j * np.polyval(minimize(brightness, np.zeros(2), jac=True).x, x)


def _line(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted least-squares line through each row, drawn towards zero in rows of little weight."""
    terms, weights = np.vander(np.linspace(-1, 1, values.shape[1]), 2), weights / weights.sum(axis=1).max()
    gram = np.einsum("cx,xi,xj->cij", weights, terms, terms)
    prior = FAINT_COIL * (gram.mean(axis=0) + 1e-6 * np.eye(2))
    return np.linalg.solve(gram + prior, ((weights * values) @ terms)[..., None])[..., 0] @ terms.T
