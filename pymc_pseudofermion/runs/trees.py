"""Dataclasses and named tuples as trees of dicts, lists, numbers and arrays, and back.

Fields are found from their annotations, and stored under their names.
"""

from functools import cache
from typing import Any, TypeVar, get_origin

import numpy as np
from cattrs import Converter
from cattrs.cols import (
    is_namedtuple,
    namedtuple_dict_structure_factory,
    namedtuple_dict_unstructure_factory,
)

from ..linalg.operators import Device
from ..runtime.unsaved import Unsaved

T = TypeVar("T")
Tree = dict[str, Any]


def _is_unsaved(kind: type) -> bool:
    return get_origin(kind) is Unsaved


@cache
def _converter() -> Converter:
    converter = Converter(detailed_validation=False)
    converter.register_structure_hook(np.ndarray, lambda array, kind: np.asarray(array))
    converter.register_unstructure_hook(np.ndarray, Device().put)
    converter.register_structure_hook_factory(is_namedtuple, namedtuple_dict_structure_factory)
    converter.register_unstructure_hook_factory(is_namedtuple, namedtuple_dict_unstructure_factory)
    converter.register_structure_hook_func(_is_unsaved, lambda nothing, kind: Unsaved())
    converter.register_unstructure_hook_func(_is_unsaved, lambda objects: None)
    return converter


def to_tree(instance: object) -> Tree:
    return dict(_converter().unstructure(instance))


def from_tree(kind: type[T], tree: Tree) -> T:
    return _converter().structure(tree, kind)
