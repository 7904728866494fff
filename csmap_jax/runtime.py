"""Process-wide JAX set-up shared by the pipelines."""

import os
from pathlib import Path

import jax


def enable_compile_cache() -> None:
    """Keeps compiled programs between runs, unless the user has chosen a JAX cache already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "csmap" / "xla"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # A read-only home costs compile time and nothing else.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
