"""How data sets are recognised: by what they measure, and by their numbers."""

import hashlib

import numpy as np

TAU = {"tau": "the optical depth τ"}
LARGE_SCALE_CMB = {"cmb_large_scales": "the CMB temperature below l = 30"}
FULL_SKY_CMB = {"cmb_full_sky": "the full-sky CMB spectra above l = 30"}
WMAP_SKY = FULL_SKY_CMB | LARGE_SCALE_CMB | TAU
UNION_SUPERNOVAE = {"union_supernovae": "the supernovae of the Union compilations"}


def fingerprint(*values: object) -> str:
    """A SHA-256 of numbers as they were read, so that saving a file another way does not change it."""
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            digest.update(repr(value.shape).encode())
            digest.update(np.ascontiguousarray(value, dtype="<f8").data)
        else:
            digest.update(repr(value).encode() + b"\0")
    return digest.hexdigest()
