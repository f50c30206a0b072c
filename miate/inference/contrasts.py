"""Smooth functions of pooled terms, by the delta method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from miate.errors import MiateError
from miate.seams.estimates import Term

_STEP_IN_ERRORS = 1e-4


class Estimated(Mapping[Any, float]):
    """Estimates by `(estimator, term)`, or by either alone where that is unambiguous."""

    def __init__(self, terms: Sequence[Term], values: np.ndarray) -> None:
        self._terms, self._values = terms, values

    def __getitem__(self, key: Any) -> float:
        return float(self._values[locate(self._terms, key)])

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return ((term.estimator, term.term) for term in self._terms)

    def __len__(self) -> int:
        return len(self._terms)


def locate(terms: Sequence[Term], key: Any) -> int:
    found = [k for k, t in enumerate(terms) if key in ((t.estimator, t.term), t.term)]
    found = found or [k for k, t in enumerate(terms) if key == t.estimator and t.primary]
    if len(found) != 1:
        among = [terms[k] for k in found] or terms
        listed = ", ".join(repr((term.estimator, term.term)) for term in among)
        raise MiateError(f"{key!r} names {len(found)} terms. Use one of {listed}.")
    return found[0]


def reported(terms: Sequence[Term], pooled: np.ndarray) -> np.ndarray:
    """Values along the last axis, with ratios taken back from the log scale."""
    values = np.array(pooled, dtype=float)
    logs = np.array([term.log for term in terms])
    values[..., logs] = np.exp(values[..., logs])
    return values


def linearise(
    function: Callable[[Estimated], Any],
    name: str,
    log: bool,
    terms: Sequence[Term],
    estimate: np.ndarray,
    se: np.ndarray,
) -> tuple[tuple[Term, ...], np.ndarray, np.ndarray]:
    """The new terms, their values on the pooling scale, and the Jacobian."""

    def named(pooled: np.ndarray) -> Mapping[Any, float]:
        found = function(Estimated(terms, reported(terms, pooled)))
        return found if isinstance(found, Mapping) else {name: found}

    def evaluate(pooled: np.ndarray) -> np.ndarray:
        values = np.array(list(named(pooled).values()), dtype=float)
        if values.ndim != 1 or not np.isfinite(values).all() or (log and (values <= 0).any()):
            kind = "positive" if log else "finite"
            raise MiateError(
                f"The contrast must give a {kind} number, or a dict of them: {values}."
            )
        return np.log(values) if log else values

    steps = _STEP_IN_ERRORS * np.where(se > 0, se, 1.0)
    columns = [evaluate(estimate + step) - evaluate(estimate - step) for step in np.diag(steps)]
    jacobian = np.array(columns).T / (2 * steps)
    counts = np.array([(term.coefficients, term.cluster_coefficients) for term in terms])
    fitted = ((jacobian != 0)[:, :, None] * counts).max(axis=1).tolist()
    quantity = "slope" * all(term.is_coefficient for term in terms)
    new = tuple(
        Term(
            "contrast",
            str(label),
            log,
            quantity=quantity,
            coefficients=int(count),
            cluster_coefficients=of_clusters,
        )
        for label, (count, of_clusters) in zip(named(estimate), fitted, strict=True)
    )
    return new, evaluate(estimate), jacobian
