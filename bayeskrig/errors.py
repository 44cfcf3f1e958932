"""The one exception and the one warning that users meet."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Input that cannot be used. The message gives what was found, where, and the way out."""


class KrigingWarning(UserWarning):
    """Doubtful input, or a doubtful fit."""


def warn(message: str) -> None:
    """Issue a `KrigingWarning` that points at the user's own line."""
    warnings.warn(message, KrigingWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))
