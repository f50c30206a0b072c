"""Learners with scikit-learn's interface, cross-fitted: no row is predicted by one that saw it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from miate.errors import MiateError
from miate.support.extras import require

AUTO = "auto"
AUTO_WORDS = (
    "an average of a ridge regression, another on splines and pairwise products, and boosted "
    "trees, weighted by their cross-validated squared error"
)
_FEWEST_ROWS, _LEAST_SHARE = 10, 0.02
_MOST_CROSSED, _FEWEST_VALUES, _ROWS_A_TREE = 15, 6, 2000


class Examples(NamedTuple):
    """One completed table, at full length."""

    #: (row, column)
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    #: The rows to learn from.
    used: np.ndarray


def _sklearn(module: str) -> Any:
    return require(f"sklearn.{module}", "learners", "learner=")


class CrossFit:
    """Predicts a number or, with `classes`, the chance of each of 0, 1, ...

    Each fold's learners are trained on the other folds of one table, and the folds take the
    `tables` in turn. Stacked tables would repeat people, and mislead a learner that tunes itself.
    """

    def __init__(
        self,
        learner: Any,
        tables: Sequence[Examples],
        folds: np.ndarray,
        classes: int,
        seed: int,
        what: str,
    ) -> None:
        self._folds, self._classes, self._what = folds, classes, what
        self._views: Callable[[np.ndarray], list[np.ndarray]] = lambda x: [x]
        candidates = [learner]
        if isinstance(learner, str):
            self._views, candidates = _Views(tables[0].x), _candidates(tables[0], classes)
        self._fitted: list[list[Any]] = []
        found, errors = np.empty((len(candidates), len(folds), max(classes, 1))), []
        for fold in range(folds.max() + 1):
            x, y, weights, used = tables[fold % len(tables)]
            held, views = folds == fold, self._views(x)
            rows = used & ~held
            pairs = zip(candidates, views, strict=True)
            own = [self._fit(one, view[rows], y[rows], weights[rows], seed) for one, view in pairs]
            self._fitted.append(own)
            for k, (one, view) in enumerate(zip(own, views, strict=True)):
                found[k, held] = self._predict(one, view[held])
            rows, wanted = used & held, y[:, None] == np.arange(classes) if classes else y[:, None]
            errors.append((found[:, rows] - wanted[rows]) * np.sqrt(weights[rows, None]))
        self.shares = _best_average(np.concatenate(errors, axis=1).reshape(len(candidates), -1))
        self._known = np.tensordot(self.shares, found, 1)

    def __call__(self, x: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """(output, row). Only the `varying` rows differ from table to table."""
        found, rows = self._known.copy(), np.flatnonzero(varying)
        views = self._views(x[rows]) if len(rows) else []
        for fold in np.unique(self._folds[rows]):
            held = self._folds[rows] == fold
            parts = zip(self.shares, self._fitted[fold], views, strict=True)
            found[rows[held]] = sum(s * self._predict(one, v[held]) for s, one, v in parts if s)
        return found.T

    def _fit(self, learner: Any, x: np.ndarray, y: np.ndarray, w: np.ndarray, seed: int) -> Any:
        if len(y) < _FEWEST_ROWS:
            raise MiateError(
                f"The learner of {self._what} has only {len(y)} rows to train on in one fold. "
                "Leave learner= out, or use more folds or more rows."
            )
        if not np.ptp(y):
            constant = _sklearn("dummy")
            learner = constant.DummyClassifier() if self._classes else constant.DummyRegressor()
        if (is_classifier := hasattr(learner, "predict_proba")) and not self._classes:
            raise MiateError(
                f"learner={learner!r} is a classifier, and {self._what} is a number. Give a pair: "
                "a regressor for the outcome, and a classifier for the treatment."
            )
        if self._classes and not is_classifier:
            if hasattr(learner, "decision_function"):
                raise MiateError(f"learner={learner!r} gives no probabilities. Use one that does.")
            # A regressor learns each later class's indicator.
            return [_trained(learner, x, 1.0 * (y == k), w, seed) for k in range(1, self._classes)]
        return _trained(learner, x, y.astype(int) if self._classes else y, w, seed)

    def _predict(self, fitted: Any, x: np.ndarray) -> np.ndarray:
        if not self._classes:
            return np.reshape(fitted.predict(x), (-1, 1))
        if isinstance(fitted, list):
            later = np.column_stack([one.predict(x) for one in fitted])
            found = np.column_stack([1 - later.sum(axis=1), later]).clip(0, 1)
            return found / found.sum(axis=1, keepdims=True)
        found = np.zeros((len(x), self._classes))
        found[:, fitted.classes_] = fitted.predict_proba(x)
        return found


def _trained(learner: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray, seed: int) -> Any:
    """A copy, with `seed` wherever the user set none."""
    learner = _sklearn("base").clone(learner, safe=False)
    if hasattr(learner, "get_params"):
        unset = (k for k, v in learner.get_params().items() if v is None)
        learner.set_params(**{k: seed for k in unset if k.rpartition("__")[2] == "random_state"})
    given = {}
    if np.ptp(weights):
        name, last = learner.steps[-1] if hasattr(learner, "steps") else ("", learner)
        given[f"{name}__" * bool(name) + "sample_weight"] = weights / weights.mean()
        if not _sklearn("utils.validation").has_fit_parameter(last, "sample_weight"):
            raise MiateError(
                f"learner={learner!r} takes no sample_weight, so it cannot be combined with "
                'weights=. Use one that does, or learner="auto".'
            )
    learner.fit(x, y, **given)
    return learner


def _best_average(errors: np.ndarray) -> np.ndarray:
    """The shares, of the rows of `errors`, whose mixture has the least squared error."""
    from scipy.optimize import nnls  # slow to import

    scaled = errors.T / (np.linalg.norm(errors) or 1)
    # The last row keeps the shares from zero, and does not change their proportions.
    shares = nnls(np.vstack([scaled, np.ones(len(errors))]), np.append(0 * errors[0], 1))[0]
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    return shares / shares.sum()


class _Views:
    """The columns as each of the `_candidates` sees them."""

    def __init__(self, x: np.ndarray) -> None:
        self._centre, self._scale = x.mean(axis=0), np.where(np.ptp(x, axis=0), x.std(axis=0), 1)
        z = (x - self._centre) / self._scale
        self._ends = np.quantile(z, [0.005, 0.995], axis=0)
        self._curved = np.array(
            [len(np.unique(c)) >= _FEWEST_VALUES for c in z.clip(*self._ends).T]
        )
        splines = _sklearn("preprocessing").SplineTransformer(5)
        self._splines = self._curved.any() and splines.fit(z.clip(*self._ends)[:, self._curved])
        self._pairs = np.triu_indices(x.shape[1] * (x.shape[1] <= _MOST_CROSSED))

    def __call__(self, x: np.ndarray) -> list[np.ndarray]:
        z = (x - self._centre) / self._scale
        inner, (first, second) = z.clip(*self._ends), self._pairs
        # Under one penalty, larger columns shrink less: lines hardly, and many products most.
        products = 0.3 * inner[:, first] * inner[:, second] / np.sqrt(max(1, len(first) / 10))
        curves = [0.6 * self._splines.transform(inner[:, self._curved])] if self._splines else []
        return [1.5 * z, np.hstack([1.5 * z, products, *curves]), z]


def _candidates(examples: Examples, classes: int) -> list[Any]:
    linear, ensemble = _sklearn("linear_model"), _sklearn("ensemble")
    # These trees take far less time to predict than the histogram kind, and they do so often.
    trees = {
        "min_samples_leaf": 10,
        "subsample": min(0.5, _ROWS_A_TREE / examples.used.sum()),
        "max_features": None if examples.x.shape[1] <= _MOST_CROSSED else 0.3,
    }
    if classes:
        ridge = linear.LogisticRegression(solver="newton-cholesky")
        return [ridge, ridge, ensemble.GradientBoostingClassifier(n_estimators=60, **trees)]
    ridge = linear.RidgeCV(np.logspace(-2, 4, 13))
    return [ridge, ridge, ensemble.GradientBoostingRegressor(**trees)]
