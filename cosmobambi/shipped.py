"""Where the shipped inis and the data manifest are: in the package in a wheel, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def _folder(name: str) -> Path:
    installed = _PACKAGE / name
    return installed if installed.is_dir() else _PACKAGE.parent / name


INI_FOLDER = _folder("ini")
DATA_FOLDER = _folder("data")
