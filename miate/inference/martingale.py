"""The martingale terms of the multiple-imputation estimator, and their variance in closed form."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy import linalg

from miate.inference.design_variance import covariance_of_sum
from miate.seams.imputations import Imputations
from miate.seams.sampling_design import SamplingDesign


@dataclass(frozen=True, eq=False)
class Martingale:
    """Everything about a vector of pooled terms. Covariances are (term, term)."""

    estimate: np.ndarray
    #: (table, term): the estimate on each completed table.
    by_table: np.ndarray
    #: The complete-data covariance, averaged over tables.
    within: np.ndarray
    #: The three parts of the covariance: sampling the data, drawing cells, drawing parameters.
    data: np.ndarray
    imputation: np.ndarray
    parameter: np.ndarray
    #: (term, row): the martingale's first n terms.
    row_terms: np.ndarray
    #: (term, row): the imputation terms of each row, merged into one.
    cell_terms: np.ndarray
    #: How the rows were sampled; None if they are independent and of equal weight.
    design: SamplingDesign | None = field(default=None, compare=False)
    #: (term, row): `row_terms` with what fitting took from them put back; None if it stays out.
    unshrunk_terms: np.ndarray | None = field(default=None, compare=False)

    @property
    def m(self) -> int:
        return len(self.by_table)

    @property
    def most_freedom(self) -> float:
        """No variance has more degrees of freedom than the design."""
        return np.inf if self.design is None else float(self.design.degrees_of_freedom)

    @property
    def monte_carlo(self) -> np.ndarray:
        """(term,): the variance that comes from drawing only m tables."""
        return np.diag(self.imputation + self.parameter).clip(0)

    @property
    def missing_odds(self) -> np.ndarray:
        """(term,): the missing information over the observed."""
        within = np.diag(self.within)
        return self.m * self.monte_carlo / np.where(within > 0, within, np.inf)

    def covariance(self, with_parameter: bool) -> np.ndarray:
        return self.data + self.imputation + with_parameter * self.parameter

    def se(self, with_parameter: bool) -> np.ndarray:
        # Taking the noise out can leave the data part of a near-constant term below zero.
        return np.sqrt(np.diag(self.covariance(with_parameter)) - np.diag(self.data).clip(max=0))

    def unshrunk(self) -> "Martingale":
        """That of independent rows whose terms are the `unshrunk_terms`, if there are such."""
        if (rows := self.unshrunk_terms) is None:
            return self
        plain = covariance_of_sum(self.row_terms, self.design)
        lost = rows @ rows.T - plain
        # A completed table loses only as much as complete data do.
        share = np.diag(lost) / np.where(np.diag(plain) > 0, np.diag(plain), np.inf)
        scale = np.sqrt(1 + share / (1 + self.missing_odds))
        within = self.within * np.outer(scale, scale)
        return replace(self, within=within, data=self.data + lost, row_terms=rows, design=None)

    def mapped(self, estimate: np.ndarray, jacobian: np.ndarray) -> "Martingale":
        """The delta method: the same for a smooth function with this value and Jacobian."""
        covariances = {
            name: jacobian @ getattr(self, name) @ jacobian.T
            for name in ("within", "data", "imputation", "parameter")
        }
        return replace(
            self,
            estimate=estimate,
            by_table=estimate + (self.by_table - self.estimate) @ jacobian.T,
            row_terms=jacobian @ self.row_terms,
            cell_terms=jacobian @ self.cell_terms,
            unshrunk_terms=None if self.unshrunk_terms is None else jacobian @ self.unshrunk_terms,
            **covariances,
        )


@dataclass(frozen=True, eq=False)
class Flatness:
    """What each term owes to directions in which the observed information has no curvature."""

    #: (term,): their share of the variance.
    share: np.ndarray
    #: (term, draw): how the term moves with the posterior draws along them.
    draws: np.ndarray


def decompose(
    dataset: xr.Dataset, imputations: Imputations, design: SamplingDesign | None = None
) -> tuple[Martingale, Flatness]:
    by_table, values = dataset["estimate"].values, dataset["influence"].values
    m, (terms, draws, n) = len(by_table), values.shape
    # Influence values include the sampling weights, and scores do not.
    weights = np.ones(n) if design is None else design.weights
    mean = values.mean(axis=1)
    gamma = n * dataset["gamma"].values
    is_by_cluster = gamma.any() and imputations.linearisation.is_by_cluster
    spread = np.zeros((terms, terms))
    for k in range(draws):
        deviation = values[:, k] - mean
        apart = design.cluster_sums(deviation) if design and is_by_cluster else deviation
        spread += apart @ apart.T / (draws - 1)

    rows, noise, parameter = mean, spread / draws, np.zeros((terms, terms))
    flat_variance, flat_draws = np.zeros(terms), np.empty((terms, 0))
    if gamma.any():
        linear = imputations.linearisation
        projection, flat = _divided(gamma, linear.information, imputations.draws)
        rows += projection @ linear.scores.T * weights
        noise += projection @ linear.score_noise @ projection.T
        parameter = projection @ gamma.T * parameter_sharing(m, imputations) / n**2
        if flat.size:
            flat_rows = projection @ flat @ (linear.scores @ flat).T * weights / n
            flat_variance = n * flat_rows.var(axis=1)
        flat_draws = gamma @ flat @ (imputations.draws @ flat).T / n
    rows -= np.outer(rows.mean(axis=1), weights)
    rows /= n
    martingale = Martingale(
        estimate=by_table.mean(axis=0),
        by_table=by_table,
        within=dataset["within"].values.mean(axis=0),
        data=covariance_of_sum(rows, design) - noise / n**2,
        imputation=spread / (n**2 * m),
        parameter=parameter,
        row_terms=rows,
        cell_terms=deviation / (n * np.sqrt(m)),
        design=design,
    )
    total = (rows**2).sum(axis=1) + martingale.monte_carlo
    return martingale, Flatness(flat_variance / np.where(total > 0, total, 1), flat_draws)


def parameter_sharing(m: int, imputations: Imputations) -> float:
    """The chance that two of `m` tables have one posterior draw: 1 / m until the draws run out."""
    uses = np.bincount(np.arange(m) % len(imputations.draws)) / m
    return float(uses @ uses)


def _divided(
    gamma: np.ndarray, information: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Γ I⁻¹, and the directions with no curvature, which get the posterior's variance."""
    with suppress(linalg.LinAlgError):
        return linalg.cho_solve(linalg.cho_factor(information), gamma.T).T, information[:, :0]
    curvature, axes = linalg.eigh(information)
    flat = curvature <= 0
    curvature[flat] = 1 / np.var(draws @ axes[:, flat], axis=0)
    return gamma @ axes / curvature @ axes.T, axes[:, flat]
