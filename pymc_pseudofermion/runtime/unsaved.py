"""The mark for a part of a chain's state that stays in its process."""

from typing import TypeVar

T = TypeVar("T")


class Unsaved(tuple[T, ...]):
    """Objects that only save work, and can be made again. They come back from storage as none."""
