"""What `analyze` returns."""

import xarray as xr

from miate.imputation.fronts import Fit, as_fit
from miate.questions.measurement import Measurement
from miate.support.handles import Front, behind, front_of


class Influence(Front[Measurement]):
    """Estimates and influence values, draw by draw.

    `dataset` holds, for each term:

    - `estimate` and its complete-data covariance `within`, for each imputed data set (`table`);
    - `influence`, for each `row` of each `draw` of the data at the posterior mean;
    - `gamma`, the mean covariance within rows of influence and score, for each `parameter`.
    """

    @property
    def dataset(self) -> xr.Dataset:
        return self._plain.values.dataset

    @property
    def fit(self) -> Fit:
        return as_fit(self._plain.fit)

    def __repr__(self) -> str:
        return f"Influence values for {self._plain.question.description}\n{self.dataset!r}"


def plain_influence(front: Influence) -> Measurement:
    return behind(front)


def as_influence(plain: Measurement) -> Influence:
    return front_of(Influence, plain)
