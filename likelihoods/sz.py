"""The Sunyaev-Zel'dovich foreground: a template of free amplitude, added to TT."""

from dataclasses import replace
from pathlib import Path

from .base import Likelihood, Nuisance, Panel
from .formats.tables import read_by_multipole
from .guards import zero_where_undefined
from .identity import fingerprint
from .theory import Needs, Theory

AMPLITUDE = Nuisance("asz", 0.0, 2.0, label=r"A_\mathrm{SZ}")


class WithSZ(Likelihood):
    """A CMB data set that sees asz × scale × template on top of the theory."""

    def __init__(self, cmb: Likelihood, template: Path, scale: float) -> None:
        spectrum = read_by_multipole(template, cmb.needs.lmax, columns=2)[1]
        self._cmb = cmb
        self._spectrum = scale * spectrum
        self.needs = Needs.union([cmb.needs, Needs(parameters=(AMPLITUDE.name,))])
        self.nuisance = (*cmb.nuisance, AMPLITUDE)
        self.least_lmax, self.caveat, self.measures = cmb.least_lmax, cmb.caveat, cmb.measures
        self.fingerprint = fingerprint(cmb.fingerprint, spectrum, float(scale))

    @zero_where_undefined
    def log_likelihood(self, theory: Theory) -> float:
        return self._cmb.log_likelihood(self._added_to(theory))

    def panels(self, theory: Theory) -> list[Panel]:
        return self._cmb.panels(self._added_to(theory))

    def _added_to(self, theory: Theory) -> Theory:
        end = min(len(theory.tt), len(self._spectrum))
        return replace(theory, tt=theory.tt[:end] + theory.params[AMPLITUDE.name] * self._spectrum[:end])
