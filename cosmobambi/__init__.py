"""The posterior and the Bayesian evidence of a model from few likelihood calls."""

__version__ = "1.0.0"
