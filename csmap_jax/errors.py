"""What csmap raises and warns with. The command line prints both without a traceback."""

import warnings


class CsmapError(Exception):
    """A fault that the user can put right. The message names the cause."""


class CsmapWarning(UserWarning):
    """Something was skipped or looks wrong, and the run went on."""


def warn(message: str) -> None:
    warnings.warn(message, CsmapWarning, stacklevel=3)
