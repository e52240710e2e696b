"""Complex values kept as real numbers, with an axis for the two parts, as PyTorch's users keep them."""

from sblmri.data.series import Domain
from sblmri.io.arrays import evidence
from sblmri.io.arrays.kspace_axes import kspace_choices, kspace_pair
from sblmri.io.arrays.layout import PLAIN_FOCUS, Survey, ask_axes
from sblmri.io.arrays.stored import NamedArray, StoredArray


def refuse_parts(array: StoredArray, domain: Domain | None) -> None:
    """Ask about real k-space with an axis of length 2, which would else be taken for coils, or for two images."""
    if array.dtype.kind not in "if" or domain == "image" or not 3 <= sum(n > 1 for n in array.shape) <= 6:
        return
    for axis in [axis for axis, n in enumerate(array.shape) if n == 2][-1:]:
        names = tuple("complex" if one == axis else "" for one in range(len(array.shape)))
        survey = Survey(NamedArray(array, names).values)
        if _holds_spectra(survey) or (domain and axis == len(array.shape) - 1):
            readings = kspace_choices(survey, kspace_pair(survey))
            choices = [(*axes[:axis], "complex", *axes[axis + 1 :]) for axes in readings]
            raise ask_axes(array, "is real, and its axis of 2 may hold real and imaginary parts", choices)


def _holds_spectra(survey: Survey) -> bool:
    """Unlike an image of a small object, a spectrum swings to both sides of zero."""
    stack = survey.planes[survey.best]
    is_signed = min(stack.real.min(), stack.imag.min()) < -0.05
    return is_signed and survey.scores[survey.best] >= max(PLAIN_FOCUS, evidence.spectral_focus(stack))
