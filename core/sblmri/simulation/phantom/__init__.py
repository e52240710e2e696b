"""A generated chest with a beating heart, which breathes: image series that need no data set."""

from sblmri.simulation.phantom.motion import FIELD_MM, FRAME_SECONDS, Phantom, beating_heart, paper_series

__all__ = ["FIELD_MM", "FRAME_SECONDS", "Phantom", "beating_heart", "paper_series"]
