"""Find the columns of a design that add nothing to the others."""

from collections.abc import Sequence

import numpy as np

from miate.errors import MiateError

# A column is redundant when the others leave less than this share of its standard deviation.
_TOLERANCE = 1e-7
# Cross-products square the rounding error, so they only pick out candidates.
_SUSPECT = 1e-8
# Agreement on fewer rows than this, beyond the coefficients fitted, may be chance.
_SPARE_ROWS = 20
# So may agreement with a column that leaves its usual value in fewer rows than this.
_UNUSUAL_ROWS = 5


def redundant(matrix: np.ndarray, observed: np.ndarray, names: Sequence[str]) -> dict[int, str]:
    """Map each constant or exactly collinear column to the cause, in words.

    `observed` tells which cells of `matrix` rest on no filled-in value.
    """
    high, low = matrix.max(axis=0), matrix.min(axis=0)
    constant = high - low <= 1e-14 * np.maximum(np.abs(high), np.abs(low))
    causes = dict.fromkeys(np.flatnonzero(constant).tolist(), "it is constant")
    z = (matrix - matrix.mean(axis=0)) / np.where(constant, np.inf, high - low)
    z /= np.where(constant, 1.0, np.sqrt(np.einsum("ij,ij->j", z, z)))

    def record(found: dict[int, list[int]], where: str) -> None:
        for column, others in found.items():
            listed = ", ".join(repr(names[i]) for i in others[:5]) + ", ..." * (len(others) > 5)
            causes[column] = f"it is an exact linear function of {listed}{where}"

    for search in (_on_all_rows, _on_complete_columns, _in_pairs, _on_complete_rows):
        kept = [j for j in range(len(names)) if j not in causes]
        if len(kept) > 1:
            where = "" if search is _on_all_rows else " wherever they are observed"
            record(search(z, observed, kept), where)
    return dict(sorted(causes.items()))


def _on_all_rows(z: np.ndarray, observed: np.ndarray, kept: list[int]) -> dict[int, list[int]]:
    columns = z if len(kept) == z.shape[1] else z[:, kept]
    if _clearly_independent(columns):
        return {}
    found = _dependent(columns, kept)
    if found and len(kept) - len(found) >= len(z) - 1:
        raise MiateError(
            f"The terms make {len(kept) + 1} design columns, but there are only {len(z)} rows. "
            "Use fewer terms, or merge rare levels."
        )
    return found


def _on_complete_columns(
    z: np.ndarray, observed: np.ndarray, kept: list[int]
) -> dict[int, list[int]]:
    """Incomplete columns that the complete ones determine."""
    whole = np.asarray(observed.all(axis=0))
    complete = [j for j in kept if whole[j]]
    found = {}
    for j in kept:
        if complete and not whole[j]:
            rows = np.flatnonzero(observed[:, j])
            if others := _explain(z, rows, j, complete):
                found[j] = others
    return found


def _in_pairs(z: np.ndarray, observed: np.ndarray, kept: list[int]) -> dict[int, list[int]]:
    """Incomplete columns that repeat an earlier incomplete one."""
    partial = [j for j in kept if not observed[:, j].all()]
    if len(partial) < 2:
        return {}
    seen = observed[:, partial].astype(float)
    x = z[:, partial] * seen
    counts, sums = np.maximum(seen.T @ seen, 1), x.T @ seen
    squares = (x * x).T @ seen - sums**2 / counts
    products = x.T @ x - sums * sums.T / counts
    found: dict[int, list[int]] = {}
    for b, a in np.argwhere(np.tril(products**2 > (1 - _SUSPECT) * squares * squares.T, -1)):
        early, late = partial[a], partial[b]
        rows = np.flatnonzero(observed[:, early] & observed[:, late])
        if early not in found and _explain(z, rows, late, [early]):
            found.setdefault(late, [early])
    return found


def _on_complete_rows(z: np.ndarray, observed: np.ndarray, kept: list[int]) -> dict[int, list[int]]:
    """Incomplete totals of incomplete parts."""
    partial = [j for j in kept if not observed[:, j].all()]
    rows = np.flatnonzero(observed[:, partial].all(axis=1))
    if len(partial) < 2 or len(rows) < len(kept) + _SPARE_ROWS:
        return {}
    order = [j for j in kept if j not in partial] + partial
    columns = z[rows][:, order]
    columns -= columns.mean(axis=0)
    if _clearly_independent(columns):
        return {}
    # Rare levels coincide by chance in a subset of the rows; columns of many values do not.
    return {
        j: others
        for j, others in _dependent(columns, order).items()
        if j in partial and others and len(np.unique(z[rows, j])) > len(others) + _SPARE_ROWS
    }


def _clearly_independent(centred: np.ndarray) -> bool:
    try:
        return bool(np.linalg.cholesky(centred.T @ centred).diagonal().min() ** 2 > _SUSPECT)
    except np.linalg.LinAlgError:
        return False


def _dependent(centred: np.ndarray, labels: list[int]) -> dict[int, list[int]]:
    """Each column that the earlier ones span, with those that it needs."""
    small = np.asarray(np.linalg.qr(centred, mode="r"))
    basis = np.empty((len(small), 0))
    independent: list[int] = []
    found = {}
    for j, column in enumerate(small.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _TOLERANCE:
            basis = np.column_stack([basis, rest / length])
            independent.append(j)
        else:
            weights = np.linalg.solve(basis.T @ small[:, independent], basis.T @ column)
            found[labels[j]] = [labels[independent[i]] for i in _needed(weights)]
    return found


def _explain(z: np.ndarray, rows: np.ndarray, target: int, others: list[int]) -> list[int]:
    """Those of `others` that give `target` exactly in `rows`, or none if it is not spanned."""
    least = len(others) + _SPARE_ROWS
    if len(rows) < least:
        return []
    # A few rows are usually enough to show that there is no exact relation.
    for subset in (rows[:: len(rows) // least], rows):
        x = z[np.ix_(subset, np.array([*others, target]))]
        x -= x.mean(axis=0)
        weights = np.linalg.lstsq(x[:, :-1], x[:, -1], rcond=1e-10)[0]
        if np.linalg.norm(x[:, -1] - x[:, :-1] @ weights) > _TOLERANCE:
            return []
    if np.count_nonzero(x[:, -1] != np.median(x[:, -1])) < _UNUSUAL_ROWS:
        return []
    return [others[i] for i in _needed(weights)]


def _needed(weights: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.abs(weights) > 10 * _TOLERANCE)
