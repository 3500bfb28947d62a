"""What likelihoods ask of Cobaya's provider, as arrays that can be stored, learned and served again.

Each kind of product has three steps. `read` takes its arrays from the real theory after a true call.
`blocks` picks from those what this model's likelihoods read. `serve` answers a likelihood from the blocks'
predictions, in the form that the real theory would. It works on one row of each block, and for spectra and
distances on a whole batch too.
"""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from cobaya.conventions import Const
from cobaya.theory import Provider
from scipy.interpolate import CubicSpline

from cosmobambi.core.arrays import Array, Indices
from cosmobambi.core.forward import Outputs
from cosmobambi.theory.smooth_forms import (
    TEMPERATURE_AND_E,
    multipole_ranges,
    spectra_as_block,
    spectra_from_blocks,
)

SPECTRA = ("Cl", "unlensed_Cl", "lensed_scal_Cl")
MATTER_POWER = ("Pk_grid", "Pk_interpolator")

_FIRAS = 2.7255
_K_MIN = 1e-5
_K_PER_DECADE = 64
"""At k = 0.2/Mpc this puts six points on each baryon oscillation."""
_SAME_REDSHIFT = 1e-5


class Product(Protocol):
    def read(self, provider: Provider) -> dict[str, Array]: ...

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        """Leaves out what the stored call of another run does not reach."""

    def serve(self, blocks: Mapping[str, Array], *args: Any, **kwargs: Any) -> Any: ...


@dataclass
class Spectra:
    """CMB spectra. They are kept with the factors of l that flatten them, and in μK² of FIRAS's T_CMB."""

    name: str
    is_physical: bool
    """True for a Boltzmann code, whose TT and EE are positive and come with any TE."""
    lmax: dict[str, int] = field(default_factory=dict)
    """The last multipole that is read, by spectrum."""

    def ask(self, options: Mapping[str, int]) -> None:
        for spectrum, lmax in options.items():
            if lmax >= 2:
                self.lmax[spectrum.lower()] = max(int(lmax), self.lmax.get(spectrum.lower(), 0))

    def read(self, provider: Provider) -> dict[str, Array]:
        getter = getattr(provider, f"get_{self.name}")
        spectra = getter(ell_factor=True)
        outputs = {f"{self.name} {key}": as_numbers(spectra[key]) for key in spectra if key != "ell"}
        # The units "muK2" use the model's own T_CMB, which the ratio of any two spectra gives.
        first = next((key for key in ("tt", "ee") if key in spectra), None)
        ratio = 1.0
        if first and "units" in inspect.signature(getter).parameters:
            ratio = math.sqrt(getter(ell_factor=True, units="muK2")[first][2] / spectra[first][2])
        return outputs | {f"{self.name} T_CMB": np.array([ratio * _FIRAS])}

    @property
    def _joint(self) -> tuple[str, ...]:
        """The spectra that are learned together, all as far as the longest."""
        names = [name for name in TEMPERATURE_AND_E if name in self.lmax or "te" in self.lmax]
        return tuple(names) if self.is_physical else ()

    @property
    def _groups(self) -> dict[tuple[str, ...], int]:
        """The last multipole of each set of spectra that share their blocks."""
        groups = [self._joint, *((name,) for name in self.lmax if name not in self._joint)]
        return {names: max(self.lmax.get(name, 0) for name in names) for names in groups if names}

    def _block_name(self, names: Iterable[str], ell: slice) -> str:
        return f"{self.name} {' '.join(names)} from l = {ell.start}"

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        blocks = {key: outputs[key] for key in [f"{self.name} T_CMB"] if key in outputs}
        for names, lmax in self._groups.items():
            spectra = {name: outputs.get(f"{self.name} {name}", np.empty(0)) for name in names}
            for ell in multipole_ranges(lmax):
                if ell.stop <= min(map(len, spectra.values())):
                    blocks[self._block_name(names, ell)] = (
                        spectra_as_block(spectra, names, ell)
                        if names == self._joint
                        else spectra[names[0]][ell]
                    )
        return blocks

    def restored(self, blocks: Mapping[str, Array]) -> dict[str, Array]:
        """The whole spectra of a batch, which `serve` reads. This is done once for all the likelihoods."""
        spectra: dict[str, Array] = {}
        for names, lmax in self._groups.items():
            by_range = [blocks[self._block_name(names, ell)] for ell in multipole_ranges(lmax)]
            if names == self._joint:
                spectra |= spectra_from_blocks(by_range, names, lmax)
            else:
                spectra[names[0]] = np.hstack([np.zeros((len(by_range[0]), 2)), *by_range])
        return {f"{self.name} {name}": values for name, values in spectra.items()}

    def serve(self, blocks: Mapping[str, Array], ell_factor: bool = False, units: str = "FIRASmuK2") -> Any:
        """A spectrum is zero where no likelihood asked for it."""
        t_cmb = blocks[f"{self.name} T_CMB"]
        in_units = {"FIRASmuK2": 1.0, "FIRASK2": 1e-6, "1": 1e-6 / _FIRAS}
        unit = in_units[units] if units in in_units else t_cmb / _FIRAS * {"muK2": 1.0, "K2": 1e-6}[units]
        ell = np.arange(max(self.lmax.values(), default=0) + 1)
        served = {
            key: np.zeros((*t_cmb.shape[:-1], len(ell))) for key in ("tt", "te", "ee", "bb", *self.lmax)
        }
        for spectrum, lmax in self.lmax.items():
            values, n_potentials = served[spectrum], spectrum.count("p")
            values[..., : lmax + 1] = blocks[f"{self.name} {spectrum}"][..., : lmax + 1]
            if units != "FIRASmuK2":
                values *= unit ** (2 - n_potentials)
            if not ell_factor:
                values *= _without_ell_factor(len(ell), n_potentials)
        return {"ell": ell, **served}


@cache
def _without_ell_factor(size: int, n_potentials: int) -> Array:
    ell = np.maximum(np.arange(size), 1.0)
    return 2 * np.pi / (ell * (ell + 1)) ** (1 + n_potentials / 2)


@dataclass
class AtRedshifts:
    """A distance, an expansion rate, a growth rate, or any other product that is asked for by `z`."""

    name: str
    z: Array = field(default_factory=lambda: np.empty(0))
    _rows: dict[bytes, Indices | None] = field(default_factory=dict)
    """Where the redshifts of each question stand in `z`. A likelihood asks the same few at every call."""

    def ask(self, options: Mapping[str, Any]) -> None:
        self.z = np.union1d(self.z, np.ravel(options["z"]))

    def read(self, provider: Provider) -> dict[str, Array]:
        values = as_numbers(getattr(provider, f"get_{self.name}")(self.z))
        return {self.name: values.reshape(self.z.shape), f"{self.name} z": self.z}

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        rows = _positions(outputs.get(f"{self.name} z", np.empty(0)), self.z)
        return {} if rows is None else {self.name: outputs[self.name][rows]}

    def serve(self, blocks: Mapping[str, Array], z: Any, units: str = "km/s/Mpc") -> Array:
        """Like Cobaya's theories, this gives an array even for one redshift. Only H(z) takes `units`."""
        z = np.array(z, dtype=float, ndmin=1)
        if (key := z.tobytes()) not in self._rows:
            self._rows[key] = _positions(self.z, z.ravel())
        if (rows := self._rows[key]) is None:
            raise LookupError(f"{self.name} is read at a redshift that no likelihood asked for")
        return blocks[self.name][..., rows.reshape(z.shape)] / {"km/s/Mpc": 1.0, "1/Mpc": Const.c_km_s}[units]


@dataclass
class MatterPower:
    """P(k, z) on a fixed grid, because a Boltzmann code's own wavenumbers move with the cosmology."""

    z: Array = field(default_factory=lambda: np.empty(0))
    k: Array = field(default_factory=lambda: np.array([_K_MIN]))
    kinds: set[tuple[bool, tuple[str, ...]]] = field(default_factory=set)
    """Whether it is non-linear, and the pair of variables, for each spectrum that is read."""

    def ask(self, options: Mapping[str, Any]) -> None:
        self.z = np.union1d(self.z, np.ravel(options["z"]))
        k_max = max(float(options["k_max"]), self.k[-1])
        self.k = np.geomspace(_K_MIN, k_max, math.ceil(_K_PER_DECADE * math.log10(k_max / _K_MIN)) + 1)
        pairs = np.reshape(list(options.get("vars_pairs") or ["delta_tot"] * 2), (-1, 2)).tolist()
        flags = np.ravel(options.get("nonlinear", True))
        self.kinds |= {(bool(flag), tuple(sorted(pair))) for flag in flags for pair in pairs}

    def read(self, provider: Provider) -> dict[str, Array]:
        theory = next(each for name in MATTER_POWER if (each := provider.requirement_providers.get(name)))
        outputs = {"Pk k": self.k, "Pk z": self.z}
        for nonlinear, pair in self.kinds:
            k, z, power = theory.get_Pk_grid(var_pair=pair, nonlinear=nonlinear)
            outputs[_power_name(nonlinear, pair)] = self._regridded(
                as_numbers(k), as_numbers(z), as_numbers(power)
            )
        return outputs

    def _regridded(self, k: Array, z: Array, power: Array) -> Array:
        """Cubic splines, of the logarithm where the sign is constant, with a power law past the ends in k."""
        sign = np.sign(power.flat[0]) if np.all(power > 0) or np.all(power < 0) else 0
        order, log_k = np.argsort(z), np.log(self.k)
        z, values = z[order], (np.log(sign * power) if sign else power)[order]
        rows = _positions(z, self.z)
        spline = CubicSpline(
            np.log(k), CubicSpline(z, values)(self.z) if rows is None else values[rows], axis=1
        )
        inside = np.clip(log_k, spline.x[0], spline.x[-1])
        values = spline(inside) + spline(inside, 1) * (log_k - inside)
        return sign * np.exp(values) if sign else values

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        rows = _positions(outputs.get("Pk z", np.empty(0)), self.z)
        if rows is None or not np.array_equal(outputs["Pk k"], self.k):
            return {}
        names = sorted(_power_name(*kind) for kind in self.kinds)
        return {name: outputs[name][rows].ravel() for name in names if name in outputs}

    def serve(
        self,
        blocks: Mapping[str, Array],
        var_pair: Iterable[str] = ("delta_tot",) * 2,
        nonlinear: bool = True,
    ) -> tuple[Array, Array, Array]:
        power = blocks[_power_name(bool(nonlinear), sorted(var_pair))]
        return self.k.copy(), self.z.copy(), power.reshape(len(self.z), len(self.k)).copy()


@dataclass
class Plain:
    """A theory's own product that is read with no arguments: a number, an array or a dictionary of those."""

    name: str

    def ask(self, options: Any) -> None:
        """The options have already gone to the theory, and do not change how the product is read."""

    def read(self, provider: Provider) -> dict[str, Array]:
        theory = provider.requirement_providers[self.name]
        value = getattr(theory, f"get_{self.name}", partial(theory.get_result, self.name))()
        parts = (
            {f"[{key}]": each for key, each in value.items()} if isinstance(value, Mapping) else {"": value}
        )
        # A block is flat, so its name carries the shape.
        arrays = {key: as_numbers(each) for key, each in parts.items()}
        return {f"{self.name}:{key}:{'x'.join(map(str, each.shape))}": each for key, each in arrays.items()}

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        return {key: values.ravel() for key, values in outputs.items() if key.startswith(f"{self.name}:")}

    def serve(self, blocks: Mapping[str, Array], *_args: Any, **_kwargs: Any) -> Any:
        """Every true call checks that ignoring the arguments changes no likelihood."""
        parts = {}
        for name in [name for name in blocks if name.startswith(f"{self.name}:")]:
            key, _, shape = name.removeprefix(f"{self.name}:").rpartition(":")
            parts[key] = blocks[name].reshape([int(size) for size in shape.split("x") if size]).copy()[()]
        return parts[""] if "" in parts else {key[1:-1]: values for key, values in parts.items()}


def _power_name(nonlinear: bool, pair: Iterable[str]) -> str:
    return " ".join(["Pk", "non-linear" if nonlinear else "linear", *pair])


def as_numbers(value: Any) -> Array:
    """A copy as real numbers. Anything else raises a TypeError or a ValueError."""
    return np.asarray(value).astype(float, casting="same_kind")


def _positions(grid: Array, z: Array) -> Indices | None:
    """Where each redshift stands in a rising grid, or None if one is missing."""
    if not len(grid):
        return None
    rows = np.searchsorted((grid[1:] + grid[:-1]) / 2, z)
    return rows if (np.abs(grid[rows] - z) <= _SAME_REDSHIFT * (1e-3 + np.abs(z))).all() else None
