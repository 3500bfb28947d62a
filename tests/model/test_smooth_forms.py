"""The forms in which spectra and dark energy are learned."""

import numpy as np
import pytest
from scipy.integrate import quad

from cosmobambi.theory.smooth_forms import (
    TEMPERATURE_AND_E,
    dark_energy_coordinates,
    multipole_ranges,
    spectra_as_block,
    spectra_from_blocks,
)

ELL = np.arange(1500.0)
SPECTRA = {"tt": 2000 + ELL, "ee": 20 + np.cos(ELL / 50), "te": 100 * np.sin(ELL / 50)}


@pytest.mark.parametrize("names", [TEMPERATURE_AND_E, ("tt",), ("ee",)])
@pytest.mark.parametrize("lmax", [2, 39, 40, 1499])
def test_spectra_come_back_from_their_blocks(names, lmax):
    blocks = [spectra_as_block(SPECTRA, names, ell)[None] for ell in multipole_ranges(lmax)]
    restored = spectra_from_blocks(blocks, names, lmax)
    for name in names:
        assert restored[name][0] == pytest.approx([0, 0, *SPECTRA[name][2 : lmax + 1]], rel=1e-12)


def test_an_amplitude_only_shifts_the_block_of_tt_and_ee():
    brighter = {name: 3 * values for name, values in SPECTRA.items()}
    before, after = (spectra_as_block(each, TEMPERATURE_AND_E, slice(2, 40)) for each in (SPECTRA, brighter))
    assert after - before == pytest.approx(np.repeat([np.log(3), np.log(3), 0], 38), abs=1e-12)


def test_the_coordinates_of_dark_energy_are_its_mean_w_in_two_epochs():
    def mean_w(first, last):
        return quad(lambda a: (-0.7 - 1.1 * (1 - a)) / a, first, last)[0] / np.log(last / first)

    late, early = dark_energy_coordinates(np.array([-0.7]), np.array([-1.1]))
    assert (late[0], np.log(early[0])) == pytest.approx((mean_w(0.5, 1), mean_w(0.1, 0.5)))
