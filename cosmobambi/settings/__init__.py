"""Ini text in CosmoMC's syntax → typed, frozen settings, and back."""

from cosmobambi.settings.assemble import read_settings
from cosmobambi.settings.resolved import resolved_text
from cosmobambi.settings.spelling import canonical_name, did_you_mean

__all__ = ["canonical_name", "did_you_mean", "read_settings", "resolved_text"]
