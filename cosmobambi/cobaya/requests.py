"""Which of a model's theories are learned, what its likelihoods ask of them, and their stand-in."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from cobaya.log import get_logger
from cobaya.model import Model as CobayaModel
from cobaya.model import as_requirement_list
from cobaya.theories.cosmo import BoltzmannBase
from cobaya.theory import HelperTheory, Provider
from cobaya.theory import Theory as Component

from cosmobambi.cobaya.products import (
    MATTER_POWER,
    SPECTRA,
    AtRedshifts,
    MatterPower,
    Plain,
    Product,
    Spectra,
    as_numbers,
)
from cosmobambi.core.arrays import Array
from cosmobambi.core.forward import NotLearnableError, Outputs

_PERTURBATIONS = {*SPECTRA, *MATTER_POWER, "source_Cl", "sigma_R", "sigma8_z", "fsigma8", "sigma8"}


class Requests:
    """All that a model's likelihoods ask of its slow theories."""

    def __init__(self) -> None:
        self.products: dict[str, Any] = {}
        self.parameters: list[str] = []
        """The derived parameters that the theories supply, to a likelihood or to the chain."""

    def ask(self, name: str, options: Any, theory: Any) -> None:
        """Add one of a likelihood's requirements, or raise NotLearnableError."""
        name = MATTER_POWER[0] if name in MATTER_POWER else name
        if name not in self.products:
            self.products[name] = _product(name, options, theory)
        self.products[name].ask(options)

    def accuracy(self) -> str:
        """The requests by which a Boltzmann code sets its accuracy."""
        spectra = [each.lmax for each in self.products.values() if isinstance(each, Spectra) and each.lmax]
        parts = [
            f"l = {max(lmax.values())}" + " with the lensing potential" * ("pp" in lmax) for lmax in spectra
        ]
        parts += [f"k = {each.k[-1]:g}" for each in self.products.values() if isinstance(each, MatterPower)]
        return ", ".join(parts)

    def read(self, provider: Provider, derived: Mapping[str, float]) -> dict[str, Array]:
        outputs = {f"param {name}": as_numbers([derived[name]]) for name in self.parameters}
        for product in self.products.values():
            outputs |= product.read(provider)
        return outputs

    def blocks(self, outputs: Outputs) -> dict[str, Array]:
        blocks = {key: outputs[key] for name in self.parameters if (key := f"param {name}") in outputs}
        for product in self.products.values():
            blocks |= product.blocks(outputs)
        return blocks

    def restored(self, blocks: Mapping[str, Array]) -> dict[str, Array]:
        """A batch of blocks, with the spectra in the form in which they are served."""
        restored = dict(blocks)
        for product in self.products.values():
            restored |= product.restored(blocks) if isinstance(product, Spectra) else {}
        return restored


class PredictedTheory:
    """Takes the place of the slow theories behind Cobaya's provider, and answers from `blocks`."""

    get_Pk_interpolator = BoltzmannBase.get_Pk_interpolator

    def __init__(self, requests: Requests) -> None:
        self._products = requests.products
        self.log = get_logger("predicted theory")
        self.show({})

    def show(self, blocks: Mapping[str, Array]) -> None:
        """Answer from these blocks from now on. Each has the shape (size,), or (rows, size) for a batch."""
        self._blocks = blocks
        self.current_state: dict[Any, Any] = {}  # Cobaya keeps its interpolators of P(k) here.

    def get_param(self, name: str) -> Any:
        return self._blocks[f"param {name}"][..., 0][()]

    def get_result(self, name: str, **kwargs: Any) -> Any:
        return self._products[name].serve(self._blocks, **kwargs)

    def __getattr__(self, getter: str) -> Any:
        if not getter.startswith("get_") or getter.removeprefix("get_") not in self._products:
            raise AttributeError(f"{getter} is not among the learned products")
        return partial(self._products[getter.removeprefix("get_")].serve, self._blocks)


def _product(name: str, options: Any, theory: Any) -> Product:
    getter = getattr(theory, f"get_{name}", None)
    arguments = inspect.signature(getter).parameters if getter else {}
    if name in SPECTRA and "ell_factor" in arguments:
        return Spectra(name, is_physical=isinstance(theory, BoltzmannBase))
    if name in MATTER_POWER and getter:
        return MatterPower()
    if isinstance(options, Mapping) and "z" in options and list(arguments)[:1] == ["z"]:
        return AtRedshifts(name)
    is_plain = all(each.default is not each.empty or "VAR" in each.kind.name for each in arguments.values())
    if is_plain and not isinstance(theory, BoltzmannBase):
        return Plain(name)
    raise NotLearnableError(f"a likelihood asks for {name}, which cannot be learned")


def slow_theories(model: CobayaModel) -> list[Component]:
    """The theories to learn: all but those that stand apart from a Boltzmann code, as foregrounds do."""
    theories = list(model.theory.values())
    codes = [each for each in theories if isinstance(each, BoltzmannBase | HelperTheory)]

    def stands_apart(theory: Component) -> bool:
        users = [users for users in model.sampled_dependence.values() if theory in users]
        is_shared = any(code in each for each in users for code in codes)
        return bool(codes and users) and not is_shared and not _requirements(model, theory)

    return [theory for theory in theories if not stands_apart(theory)]


def needs_perturbations(model: CobayaModel) -> bool:
    """True if a theory computes spectra, P(k) or growth, and so more than a cheap background."""
    return any(request.name in _PERTURBATIONS for each in model.requested().values() for request in each)


def _requirements(model: CobayaModel, component: Component) -> list[tuple[str, object]]:
    """What a component needs from the others, as pairs of a name and its options."""
    asked = [
        *as_requirement_list(component.get_requirements() or []),
        *((p, None) for p in component.input_params_extra),
    ]
    return [(name, options) for name, options in asked if name not in model.input_params]


def requests_of(model: CobayaModel, theories: Sequence[Component]) -> Requests:
    requests, parameters = Requests(), [name for theory in theories for name in theory.output_params]
    slow, likelihoods = [theory.get_provider() for theory in theories], list(model.likelihood.values())
    for component in model.components:
        for name, options in _requirements(model, component):
            supplier = model.provider.requirement_providers.get(name)
            if supplier in likelihoods:
                raise NotLearnableError(f"{component.get_name()} reads {name} from a likelihood")
            if supplier not in slow or component not in likelihoods:
                continue
            if name in model.requires_derived:
                parameters.append(name)
            else:
                for each in _matter_power_options(supplier) if _is_emptied(name, supplier) else [options]:
                    requests.ask(name, each, supplier)
    requests.parameters = sorted(set(parameters))
    return requests


def _is_emptied(name: str, supplier: Component) -> bool:
    """A Boltzmann code takes the entries out of a request for P(k) as it reads them."""
    return name in MATTER_POWER and isinstance(supplier, BoltzmannBase)


def _matter_power_options(code: BoltzmannBase) -> list[dict[str, object]]:
    """The requests for P(k), from the code's own record of them."""
    asked = {key: options for key, options in code.requested().items() if key[0] == MATTER_POWER[0]}
    return [{**options, "nonlinear": key[1], "vars_pairs": [key[2:]]} for key, options in asked.items()]
