"""The container of saved results: strict JSON and plain arrays in one zip file, never a pickle."""

from rrvglm._archive.container import read, write
from rrvglm._archive.tree import pack, unpack

__all__ = ["pack", "read", "unpack", "write"]
