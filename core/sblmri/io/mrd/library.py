"""The `ismrmrd` package, which comes with the `mrd` extra."""

import warnings
from typing import Any

from sblmri.data.errors import import_extra

# Importing it changes the warning filters of the whole process.
with warnings.catch_warnings():
    ismrmrd: Any = import_extra("ismrmrd", "mrd")
