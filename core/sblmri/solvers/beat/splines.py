"""Smooth fields over an image, as cubic B-splines, and their least-squares fit."""

import numpy as np
import scipy.linalg


class Splines:
    """Fields (..., y, x) from coefficients (..., row, column), with about `knots` intervals along the longer side."""

    def __init__(self, shape: tuple[int, int], knots: int) -> None:
        self.along_y, self.along_x = (_basis(n, max(1, round(knots * n / max(shape)))) for n in shape)
        self.shape = rows, columns = len(self.along_y), len(self.along_x)
        (y0, y1, y2), (x0, x1, x2) = ([_roughness(n, order) for order in range(3)] for n in self.shape)
        bending, slope = np.kron(y2, x0) + 2 * np.kron(y1, x1) + np.kron(y0, x2), np.kron(y1, x0) + np.kron(y0, x1)
        # The smaller terms keep a field level, and let it fade, where no tissue tells what it is.
        self._penalty = bending + 0.3 * slope + 1e-4 * np.eye(rows * columns)

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        return self.along_y.T @ (coefficients @ self.along_x)

    def sums(self, fields: np.ndarray) -> np.ndarray:
        """The adjoint of `fields`."""
        return self.along_y @ fields @ self.along_x.T

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        """Those that give the fields best."""
        return np.linalg.pinv(self.along_y.T) @ fields @ np.linalg.pinv(self.along_x)

    def curvatures(self, products: np.ndarray) -> np.ndarray:
        """For each member, the misfit's mean curvature along one coefficient."""
        return np.mean(self.along_y**2 @ np.einsum("mmyx->myx", products) @ self.along_x.T**2, (1, 2), float)

    def step(
        self, products: np.ndarray, sums: np.ndarray, now: np.ndarray, stiffness: np.ndarray, restraint: float = 0
    ) -> np.ndarray:
        """A Gauss-Newton step from the coefficients `now` (..., member, row, column), under a penalty on bending.

        Each member's field multiplies one regressor image. `products` (member, member, y, x) are the regressors'
        pixelwise products, and `sums`, shaped like `now`, are the `sums` of their products with the residual.
        `stiffness` weights each member's penalty, and `restraint` is Levenberg and Marquardt's damping.
        """
        members, size = len(products), len(self._penalty)
        pairs_y, pairs_x = ((b[:, None] * b).reshape(-1, b.shape[1]) for b in (self.along_y, self.along_x))
        (rows, columns), blocks = self.shape, pairs_y @ products.astype(float) @ pairs_x.T
        blocks = blocks.reshape(members, members, rows, rows, columns, columns)
        curvature = blocks.transpose(0, 2, 4, 1, 3, 5).reshape(members * size, -1)
        penalty = np.kron(np.diag(stiffness + 1e-9 * stiffness.max() + 1e-100), self._penalty)
        slope = sums.reshape(-1, members * size) - now.reshape(-1, members * size) @ penalty
        step = scipy.linalg.lu_solve(
            scipy.linalg.lu_factor(curvature + penalty + restraint * np.diag(curvature.diagonal())), slope.T
        ).T
        return step.reshape(now.shape).astype(np.float32)


def _basis(size: int, intervals: int) -> np.ndarray:
    distance = abs((np.arange(size) + 0.5) / size * intervals - np.arange(-1, intervals + 2)[:, None])
    return ((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6).astype(np.float32)


def _roughness(size: int, order: int) -> np.ndarray:
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences
