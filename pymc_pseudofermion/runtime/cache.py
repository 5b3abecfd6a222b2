"""The folder for generated code. It only saves time, so nothing may fail for want of it."""

import os
import warnings
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """Return the folder, which need not exist or be writable."""
    chosen = os.environ.get("PYMC_PSEUDOFERMION_CACHE")
    return Path(chosen) if chosen else user_cache_path("pymc-pseudofermion")


def warn_of_lost_code(error: OSError) -> None:
    """Say that newly compiled code could not be kept."""
    warnings.warn(
        f"Cannot write to {cache_folder()} ({error.strerror}), so each process compiles this "
        "kernel anew. Set PYMC_PSEUDOFERMION_CACHE to a folder that you can write to.",
        stacklevel=1,
    )
