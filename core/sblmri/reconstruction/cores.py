"""The earlier place of `usable_cores`."""

from sblmri.solvers.cores import usable_cores

__all__ = ["usable_cores"]
