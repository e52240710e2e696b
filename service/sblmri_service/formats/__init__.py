"""Files in and out."""

from sblmri_service.formats.reading import read

__all__ = ["read"]
