"""Our `likelihoods` package, also where a user's own `likelihoods.py` has taken that name.

The rest of cosmobambi imports it from here, so the user's module stays theirs.
"""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

_OURS = Path(__file__).resolve().parent.parent / "likelihoods" / "__init__.py"


def _name_is_ours() -> bool:
    try:
        found = importlib.util.find_spec("likelihoods")
    except ValueError:
        return False
    return found is not None and found.origin is not None and Path(found.origin).resolve() == _OURS


def _load_as(name: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, _OURS)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING or _name_is_ours():
    import likelihoods
else:
    likelihoods = _load_as("cosmobambi_likelihoods")

__all__ = ["likelihoods"]
