"""Until the mapping stage opens its prior with `formats.remote`."""

from contextlib import nullcontext


class Backend:
    local_copy = nullcontext
