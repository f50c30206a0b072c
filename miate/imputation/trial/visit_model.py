"""The imputation model of a trial's visits, before and after it is sampled."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from miate.data.attendance import Attendance
from miate.data.table import Table
from miate.data.visit_outcome import Schedule
from miate.errors import MiateError
from miate.formulas import algebra as formulas
from miate.imputation.contract import DeclaredModel, Delta, Fitted
from miate.imputation.sampling.convergence import Convergence
from miate.imputation.sampling.sampler import Request, sample, with_statistics
from miate.imputation.sampling.target import Target
from miate.imputation.trial.leaving import TrialImputer
from miate.imputation.trial.stacking import Stack
from miate.imputation.trial.visit_likelihood import LEAST_SD, PRIOR_SD, VisitLikelihood
from miate.seams.imputations import Linearisation
from miate.seams.needs import Needs, Terms
from miate.support.guest import ONE_AT_A_TIME
from miate.support.progress import Progress
from miate.support.seeds import stream

_FREE = {"coefficients": "coefficient", "log_sd": "equation"}
_SHOWN = {"mean": ("arm", "visit"), "covariance": ("group", "visit", "other_visit")}
# With fewer people than this beyond its coefficients, a regression has no predictive variance.
_SPARE_PEOPLE = 3
_CARPENTER = "Carpenter, Roger and Kenward, 2013"


class VisitModel(DeclaredModel):
    """A mean for each arm and visit, slopes on `terms` for each visit, and any covariance."""

    def __init__(
        self, table: Table, needs: Needs, schedule: Schedule, treatment: str, terms: Terms
    ) -> None:
        self.table, self.needs, self.schedule = table, needs, schedule
        self._treatment, self._terms = table[treatment], terms
        self.attendance, by_arm = Attendance(table, schedule), schedule.asked.covariance == "by_arm"
        self.stack = Stack(table, schedule.modelled, treatment, terms, needs.subgroups, by_arm)
        seen = ~self.stack.missing
        seen[:, -len(schedule.modelled) :] &= ~self.attendance.after
        self._require_people(seen)
        self.likelihood = VisitLikelihood(self.stack, seen)
        log_sd = self.likelihood.mode[self.likelihood.equations.coefficients :]
        if log_sd.min() < np.log(LEAST_SD):
            raise MiateError(
                f"{self.stack.name_of(log_sd.argmin() % seen.shape[1])!r} is constant, or follows "
                "exactly from the baseline and the earlier visits. Leave it out. The outcome at "
                "baseline belongs among the confounders, and not among the visits."
            )

    def _require_people(self, seen: np.ndarray) -> None:
        stack, first = self.stack, self.stack.values.shape[1] - seen.shape[1]
        for k, own in enumerate(seen.T):
            counts = np.bincount(stack.group[own], minlength=stack.groups)
            if counts.min() < first + k + _SPARE_PEOPLE:
                arm = self._treatment.show(int(counts.argmin()))
                raise MiateError(
                    f"{stack.name_of(k)!r} was seen, before leaving, in {counts.min():,} people"
                    f"{f' of the arm {arm!r}' * stack.by_arm}: too few for the {first + k} "
                    "coefficients of its model. Leave it out, or adjust for less"
                    + ', or use covariance="shared"' * stack.by_arm
                    + "."
                )

    def under(self, schedule: Schedule, needs: Needs) -> Self:
        """With another rule for those who left, which the likelihood does not depend on."""
        model = copy.copy(self)
        model.schedule, model.needs = schedule, needs
        model.attendance = Attendance(self.table, schedule)
        return model

    @property
    def assumption(self) -> str:
        return self.attendance.assumption

    def printed(self) -> list[tuple[str, str, str]]:
        stack, rows = self.stack, []
        names = *stack.baseline, *stack.visits
        complete = [name for name in formulas.variables(self._terms) if name not in names]
        terms = formulas.restrict(self._terms, complete)
        terms = terms if stack.by_arm else formulas.join((self._treatment.name,), terms)
        for k, name in enumerate(names):
            formula = formulas.written(name, formulas.join(terms, names[:k]))
            gaps = self.table[name].missing.sum()
            family = "Normal" + ", in each arm" * stack.by_arm
            rows.append((formula, family, f"{gaps:,} missing" if gaps else "complete"))
        return rows

    def methods(self) -> Iterator[str]:
        covariance = "in each arm" if self.stack.by_arm else "shared by the arms"
        slopes = f", slopes on {formulas.describe(self._terms)} at each visit," * bool(self._terms)
        yield (
            f"a multivariate normal model with a mean for each arm and visit{slopes} and an "
            f"unstructured covariance {covariance}"
        )
        if self.attendance.rule.any():
            yield f"The reference arm was {self._treatment.show(0)} ({_CARPENTER})."
        if later := (self.attendance.seen & self.attendance.after).sum():
            yield f"The {later:,} values seen after an event were analysed, but not fitted."
        if self.stack.baseline:
            yield f"The model took in {', '.join(self.stack.baseline)} as further normal variables."

    def delta(self, name: str) -> Delta:
        refusal = (
            f"In a trial, delta= moves the outcome, and {name!r} is of the baseline. To see what "
            "rests on its imputations, run the analysis again without it."
        )
        is_visit = name in self.stack.visits
        return replace(super().delta(name), refusal=refusal * (not is_visit), is_exact=is_visit)

    @cached_property
    def _coords(self) -> dict[str, Any]:
        arms, labels = list(map(self._treatment.show, range(self.stack.arms))), self.schedule.labels
        coords = {"arm": arms, "group": arms if self.stack.by_arm else ["all"]}
        return coords | {"visit": list(labels), "other_visit": list(labels)}

    def _shown(self, whitener: Any, inverse: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Of arrays or tensors: the means at the average baseline, and the covariances."""
        stack, visits = self.stack, len(self.stack.visits)
        average = np.array([stack.predictors(arm).mean(axis=0) for arm in range(stack.arms)])
        root = stack.scale[-1] * inverse(whitener[..., -visits:, -visits:])
        slopes = root @ whitener[..., -visits:, : average.shape[1]]
        slopes = slopes[..., np.arange(stack.arms) * stack.by_arm, :, :]
        return stack.centre[-1] - (slopes * average[:, None]).sum(axis=-1), root @ root.mT

    def _graph(self, with_shown: bool) -> pm.Model:
        equations, likelihood = self.likelihood.equations, self.likelihood
        sizes = equations.coefficients, equations.size - equations.coefficients
        coords = self._coords | dict(zip(_FREE.values(), map(range, sizes), strict=True))
        with ONE_AT_A_TIME, pm.Model(coords=coords, model=None) as model:
            coefficients, log_sd = (
                pm.Normal(name, 0, PRIOR_SD, shape=size, dims=dim)
                for (name, dim), size in zip(_FREE.items(), sizes, strict=True)
            )
            whitener = likelihood.whitener_graph(coefficients, log_sd)
            pm.Potential("likelihood", likelihood.graph(whitener, log_sd))
            shown = self._shown(whitener.mT, pt.linalg.inv) if with_shown else ()
            for (name, dims), value in zip(_SHOWN.items(), shown, strict=False):
                pm.Deterministic(name, value, dims=dims)
        return model

    @cached_property
    def pymc_model(self) -> pm.Model:
        return self._graph(with_shown=True)

    def sampled(self, request: Request, seed: int, progress: Progress) -> "VisitFit":
        progress.stage("Building the graph")
        mode, equations = self.likelihood.mode, self.likelihood.equations
        curvature, axes = np.linalg.eigh(self.likelihood.information(mode))
        root = axes / np.sqrt(curvature.clip(PRIOR_SD**-2))
        target = Target(self._graph(with_shown=False), mode, root)
        found, convergence = sample(target, request, stream(seed, "sampling"), progress)
        chains, draws, size = found.raw.shape
        whitener = equations.whitener(found.raw.reshape(-1, size))
        values = (
            *np.split(found.raw, [equations.coefficients], axis=-1),
            *self._shown(whitener.reshape(chains, draws, *equations.shape), np.linalg.inv),
        )
        dims = {name: (dim,) for name, dim in _FREE.items()} | _SHOWN
        posterior = xr.Dataset(
            {n: (("chain", "draw", *dims[n]), v) for n, v in zip(dims, values, strict=True)},
            self._coords | {"chain": range(chains), "draw": range(draws)},
        )
        return VisitFit(self, with_statistics(posterior, found), seed, convergence, request.cores)

    def fitted(self, idata: Any, seed: int, convergence: Convergence | None) -> "VisitFit":
        return VisitFit(self, idata, seed, convergence)


class VisitFit(Fitted):
    model: VisitModel

    @cached_property
    def raw(self) -> np.ndarray:
        posterior = self.posterior
        parts = [
            posterior[n].transpose("chain", "draw", ...).values for n in _FREE if n in posterior
        ]
        if sum(part.shape[-1] for part in parts) != self.model.likelihood.equations.size:
            raise MiateError("idata is not of this model. Sample its pymc_model, and pass that.")
        return np.concatenate(parts, axis=-1)

    @property
    def named_parameters(self) -> xr.Dataset:
        return self.posterior.drop_vars(list(_FREE))

    @cached_property
    def linearisation(self) -> Linearisation:
        likelihood, centre = self.model.likelihood, self.raw.mean(axis=(0, 1))
        information = likelihood.information(centre)
        return Linearisation(likelihood.scores(centre), information, np.zeros_like(information))

    @cached_property
    def imputer(self) -> TrialImputer:
        model, draws = self.model, self.raw.reshape(-1, self.raw.shape[-1])
        parts = model.stack, model.likelihood.equations, model.attendance
        return TrialImputer(*parts, draws, self.random_seed, self.linearisation)

    def under(self, schedule: Schedule, needs: Needs) -> Self:
        fit = copy.copy(self)
        fit.model, fit.linearisation = self.model.under(schedule, needs), self.linearisation
        vars(fit).pop("imputer", None)
        return fit

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> Self:
        table = self.model.table
        return self._with_deltas({name: own * table[name].missing for name, own in deltas.items()})
