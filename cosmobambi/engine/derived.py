"""Derived values for chain rows that no true call visited, learned from the calls near the posterior.

A kernel ridge regression: a quadratic plus radial basis functions, with each column's length scale and noise
chosen by leaving out one slow call at a time.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.spatial.distance import cdist

from cosmobambi.engine.arrays import Array, Indices
from cosmobambi.engine.calls import Calls, Kind
from cosmobambi.engine.frame import Frame
from cosmobambi.engine.problem import Problem, to_working

_MOST_CALLS = 700
_LENGTHS = (0.5, 1.5, 4.0)
_NOISES = (1e-10, 1e-7, 1e-4)
_POOR = 0.2  # of a derived value's own posterior width


@dataclass(frozen=True)
class LearnedDerived:
    values: Array
    errors: dict[str, float]
    """The rms error of each column on the audit's calls."""
    warnings: tuple[str, ...]


def learn_derived(
    problem: Problem, training: Calls, audited: Calls, x: Array, weights: Array, groups: Indices | None = None
) -> LearnedDerived:
    """The derived values at a chain's rows. `groups` labels rows that are learned apart, such as modes."""
    if not problem.derived:
        return LearnedDerived(np.empty((len(x), 0)), {}, ())
    training, audited = _usable(training), _usable(audited)
    t, t_training, t_audited = (to_working(problem.axes, rows) for rows in (x, training.x, audited.x))
    groups = np.zeros(len(x), dtype=int) if groups is None else groups
    wanted = np.concatenate([t, t_audited])
    labels = np.concatenate([groups, groups[cdist(t_audited, t).argmin(axis=1)]])
    values = np.full((len(wanted), len(problem.derived)), np.nan)
    for label in np.unique(groups) if len(training) else ():
        frame = Frame.of(t[groups == label], weights[groups == label])
        values[labels == label] = _regress(
            frame.whiten(t_training),
            training,
            _slow_labels(problem, training),
            frame.whiten(wanted[labels == label]),
        )
    return _checked(problem.derived, values[: len(x)], weights, values[len(x) :] - audited.derived)


def _usable(calls: Calls) -> Calls:
    return calls[np.isfinite(calls.log_l) & np.isfinite(calls.derived).all(axis=1) & ~calls.are(Kind.ROUGH)]


def _slow_labels(problem: Problem, calls: Calls) -> Indices:
    return np.unique(np.delete(calls.x, problem.fast, axis=1), axis=0, return_inverse=True)[1].ravel()


def _regress(z: Array, training: Calls, labels: Indices, wanted: Array) -> Array:
    n_dim = z.shape[1]
    reach = np.sum(z**2, axis=1) / (n_dim + 2 * np.sqrt(2 * n_dim))
    rows = _nearby(reach, labels)
    z, y, labels = z[rows], training.derived[rows], labels[rows]
    looseness = 1 + reach[rows] ** 4
    offset = np.median(y, axis=0)
    best = np.full(y.shape[1], np.inf)
    coefficients, lengths = np.zeros_like(y), np.full(y.shape[1], _LENGTHS[0])
    for length, fitted, score in _fits(z, y - offset, labels, looseness):
        better = score < best
        best[better], coefficients[:, better], lengths[better] = score[better], fitted[:, better], length
    values = np.empty((len(wanted), y.shape[1]))
    for length, start in itertools.product(np.unique(lengths), range(0, len(wanted), 2000)):
        block = slice(start, start + 2000)
        values[block, lengths == length] = (
            _kernel(wanted[block], z, length) @ coefficients[:, lengths == length]
        )
    return values + offset


def _nearby(reach: Array, labels: Indices) -> Indices:
    """The calls to learn from: as many different slow calls as there are in and around the posterior."""
    near = np.flatnonzero(reach <= max(4.0, np.sort(reach)[min(len(reach), 60) - 1]))
    turn = np.empty(len(near))
    for label in np.unique(labels[near]):
        turn[labels[near] == label] = np.arange(np.sum(labels[near] == label))
    return near[np.argsort(turn + np.maximum(reach[near], 1), kind="stable")[:_MOST_CALLS]]


def _fits(z: Array, y: Array, labels: Indices, looseness: Array) -> Iterator[tuple[float, Array, Array]]:
    """Each candidate's length, coefficients and held-out error (Rasmussen & Williams 2006, eq. 5.12)."""
    blocks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    for length in _LENGTHS:
        kernel = _kernel(z, z, length)
        for noise in _NOISES:
            try:
                inverse = cho_solve(cho_factor(kernel + np.diag(noise * looseness)), np.eye(len(z)))
                fitted = inverse @ y
                held_out = [np.linalg.solve(inverse[np.ix_(rows, rows)], fitted[rows]) for rows in blocks]
            except LinAlgError:
                continue
            yield length, fitted, 1 / looseness[np.concatenate(blocks)] @ np.concatenate(held_out) ** 2


def _kernel(a: Array, b: Array, length: float) -> Array:
    n_dim = a.shape[1]
    return (1 + a @ b.T / n_dim) ** 2 + np.exp(-cdist(a, b, "sqeuclidean") / (8 * n_dim * length**2))


def _checked(names: Sequence[str], values: Array, weights: Array, residuals: Array) -> LearnedDerived:
    if not len(residuals):
        return LearnedDerived(
            values, {}, ("the derived values are learned, and no true call has checked them",)
        )
    errors = np.sqrt(np.mean(residuals**2, axis=0))
    widths = np.sqrt(weights @ (values - weights @ values) ** 2)
    warnings = tuple(
        f"{name} is learned only to ±{error:.2g}, against a posterior width of {width:.2g}"
        for name, error, width in zip(names, errors, widths, strict=True)
        if not error <= _POOR * width + 1e-12
    )
    return LearnedDerived(values, dict(zip(names, errors.tolist(), strict=True)), warnings)
