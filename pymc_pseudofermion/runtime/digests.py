"""Short names for the contents of arrays."""

import hashlib

import numpy as np


def digest_of(*arrays: np.ndarray) -> str:
    """Return a text that changes if any of the numbers does."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:32]
