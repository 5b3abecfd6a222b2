"""Numba functions whose machine code is kept in the cache folder.

Numba's own cache crashes on a damaged file and ignores a folder that it cannot write to. This one
compiles again in the first case and reads in the second. It is built on private parts of Numba,
which tests/runtime/test_cache.py exercises.
"""

import hashlib
import io
import os
import pickle
from collections.abc import Callable, Hashable
from types import FunctionType

import numba
from numba import types
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from .cache import cache_folder, warn_of_lost_code
from .files import read_trusted


class _Locator:
    """Files a function under its module's text, as container images do not keep times."""

    def __init__(self, function: FunctionType, file: str) -> None:
        self._function, self._py_file = function, file

    @classmethod
    def from_function(cls, function: FunctionType, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(cache_folder() / "__pycache__")

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        source = self._function.__globals__["__loader__"].get_source(self._function.__module__)
        return hashlib.sha256(str(source).encode()).hexdigest()

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _CheckedFiles(IndexDataCacheFile):
    """Takes a damaged or an untrusted entry for a missing one. Unpickling can raise anything."""

    def _load_index(self) -> dict[Hashable, str]:
        try:
            file = io.BytesIO(read_trusted(self._index_path))
            if pickle.load(file) != self._version:
                return {}
            stamp, overloads = pickle.load(file)
            return dict(overloads) if stamp == self._source_stamp else {}
        except Exception:
            return {}

    def _load_data(self, name: str) -> object:
        return pickle.loads(read_trusted(self._data_path(name)))

    def save(self, key: Hashable, data: object) -> None:
        # Two processes can pick one file for two signatures, so the file says whose it is.
        packed = self._dump((key, data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Hashable) -> object:
        try:
            digest, packed = super().load(key)
        except Exception:
            return None
        if hashlib.sha256(packed).digest() != digest:
            return None
        own_key, data = pickle.loads(packed)
        return data if own_key == key else None


class _Cache(FunctionCache):
    class _impl_class(CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Signature, result: CompileResult) -> None:
        try:
            super().save_overload(signature, result)
        except OSError as error:
            warn_of_lost_code(error)


def cached_jit(**options: object) -> Callable[[Callable[..., object]], Dispatcher]:
    """Return a decorator like ``numba.njit(nogil=True, cache=True, **options)``."""

    def decorate(function: Callable[..., object]) -> Dispatcher:
        dispatcher = numba.njit(nogil=True, **options)(function)
        dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


def cached_cfunc(function: Callable[..., None], arguments: tuple[types.Type, ...]) -> CFunc:
    """Compile a function without a result, as ``numba.cfunc(..., cache=True)`` does."""
    compiled = CFunc(function, (arguments, numba.void), {}, {"error_model": "numpy"})
    compiled._cache = _Cache(function)
    compiled.compile()
    return compiled
