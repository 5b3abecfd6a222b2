"""The folder for generated code."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """Return the folder, after creating it."""
    chosen = os.environ.get("PYMC_PSEUDOFERMION_CACHE")
    folder = Path(chosen) if chosen else user_cache_path("pymc-pseudofermion")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot create {folder} for compiled kernels ({error.strerror}). "
            "Set PYMC_PSEUDOFERMION_CACHE to a folder that you can write to."
        ) from error
    return folder
