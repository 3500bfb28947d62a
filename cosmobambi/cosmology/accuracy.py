"""How hard CAMB works. benchmarks/camb_settings.py measures the cost and the error of each level."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of `camb.set_params`."""
    least_kmax: float = 0.8
    """In 1/Mpc: how far P(k) is computed for σ8 alone."""
    target: int = 1
    """CAMB's global AccuracyTarget."""


CAMB_DEFAULT = Accuracy(name="CAMB's defaults", settings={"lens_potential_accuracy": 0})
CAMB_NON_LINEAR = Accuracy(name="CAMB's defaults", settings={"lens_potential_accuracy": 1})
