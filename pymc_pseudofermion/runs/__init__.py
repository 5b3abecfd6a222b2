"""Runs that can be resumed from a folder, and whose chains can run on a cluster."""

from .sampling import read_checkpoint, sample

__all__ = ["read_checkpoint", "sample"]
