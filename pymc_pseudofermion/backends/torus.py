"""Convolution on a regular grid with gaps, by FFT."""

import math

import numpy as np
from scipy import fft

from ..runtime.threads import parallel_map


class Torus:
    """A periodic grid, so large that no difference of two of `nodes` wraps round."""

    def __init__(self, nodes: np.ndarray) -> None:
        nodes = nodes - nodes.min(axis=1, keepdims=True)
        self._box = tuple(nodes.max(axis=1) + 1)
        self.shape = tuple(fft.next_fast_len(int(2 * size - 1), real=True) for size in self._box)
        self.size = math.prod(self.shape)
        self.places = np.ravel_multi_index(tuple(nodes), self._box)

    def offsets(self) -> np.ndarray:
        """Return the difference that each place stands for, shape (d, size)."""
        axes = [fft.ifftshift(np.arange(size) - size // 2) for size in self.shape]
        return np.array(np.meshgrid(*axes, indexing="ij"), dtype=float).reshape(len(axes), -1)

    def spectrum(self, table: np.ndarray) -> np.ndarray:
        return fft.rfftn(np.broadcast_to(table, self.size).reshape(self.shape))

    def convolve(self, spectrum: np.ndarray, block: np.ndarray, targets: slice) -> np.ndarray:
        """Spread each row of `block` on the first nodes, and read the result at `targets`."""
        sources, last = self.places[: block.shape[1]], len(self.shape) - 1

        def one(vector: np.ndarray) -> np.ndarray:
            image = np.bincount(sources, vector, math.prod(self._box)).reshape(self._box)
            # Axis by axis, so that rows of padding are never transformed.
            image = fft.rfft(image, self.shape[last])
            for axis in range(last):
                image = fft.fft(image, self.shape[axis], axis, overwrite_x=True)
            image *= spectrum
            for axis in range(last):
                image = fft.ifft(image, axis=axis, overwrite_x=True)
                image = image[(slice(None),) * axis + (slice(self._box[axis]),)]
            return fft.irfft(image, self.shape[last])[..., : self._box[last]].take(
                self.places[targets]
            )

        return np.array(parallel_map(one, list(block)))
