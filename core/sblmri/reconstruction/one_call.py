"""The earlier place of `sblmri.reconstruct`."""

from sblmri.reconstruction.api import reconstruct

__all__ = ["reconstruct"]
