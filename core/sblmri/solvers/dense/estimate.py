"""What a frame under a dense operator is solved to, by factorisation or by message passing."""

from dataclasses import dataclass

import numpy as np

from sblmri.solvers.hierarchy import squared


@dataclass(frozen=True, eq=False)
class DenseEstimate:
    """The coefficients' `mean` and `support`, the `image`, and each pixel's error `variances`, in the input's units.

    `unexplained` is the variance that a sparse image leaves in a measurement.
    """

    mean: np.ndarray
    image: np.ndarray
    variances: np.ndarray
    support: np.ndarray
    noise_std: float
    unexplained: float
    rounds: int
    converged: bool
    underdetermined: bool

    @property
    def error(self) -> float:
        """The squared error expected of the image, found without the true one."""
        return float(self.variances.sum())

    @property
    def nmse(self) -> float:
        return self.error / (self.error + float(squared(self.image).sum())) if self.error else 0.0
