"""Data sets as functions from a plain theory record to lnL. Imports neither cosmobambi nor camb."""

from . import bandpowers as bandpowers
from . import bao as bao
from . import galaxies as galaxies
from . import identity as identity
from . import simulated as simulated
from . import sz as sz
from .base import DataError, Likelihood, Nuisance, Panel
from .text import read_text
from .theory import Needs, Theory

__all__ = ["DataError", "Likelihood", "Needs", "Nuisance", "Panel", "Theory", "read_text"]
