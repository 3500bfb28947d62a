"""Sampling of any likelihood: no cosmology here."""
