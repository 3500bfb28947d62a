"""Data sets by name or by path: the manifest, the data folder, downloads and loading."""

from .load import DataSet, load_dataset
from .manifest import MANIFEST

BUILT_IN = tuple(MANIFEST.datasets)

__all__ = ["BUILT_IN", "DataSet", "load_dataset"]
