"""`JointModel` and `Fit`, as users see them."""

import os
import textwrap
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
import pymc as pm

from miate.data.blind_spots import warn_of_blind_spots
from miate.data.encode import try_encode
from miate.display import html
from miate.errors import MiateError
from miate.formulas.derived import completed_frame
from miate.imputation.chain_drawing import draw_chain
from miate.imputation.completing.prior_predictive import prior_groups
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.declaring.conditionals import Conditional
from miate.imputation.families import Nominal
from miate.imputation.fitted import fit_model, with_draws
from miate.imputation.model import ImputationModel
from miate.imputation.own.own_model import OwnModel
from miate.imputation.sampling.convergence import Convergence
from miate.imputation.sampling.sampler import Request
from miate.reading.entries import NaValues
from miate.support.compat import container
from miate.support.doubts import collecting
from miate.support.guest import guest
from miate.support.seeds import RandomSeed, as_seed
from miate.support.threads import single_threaded_blas
from miate.support.wrapper import Wrapper, unwrap, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@guest
class JointModel(Wrapper[DeclaredModel]):
    """A chain of conditional models. Complete columns with no conditional are conditioned on.

    Args:
        data: A DataFrame, or the path of a file.
        conditionals: A `Conditional` for each incomplete column, and for any column that tells
            about one; under MNAR, a `Missingness` too.
        na_values: Further marks of a missing cell, for all columns or by column.
        keep_default_na: With False, text such as "NA" is missing only if `na_values` lists it.
        integrate: Integrate out a row's continuous cells where it has one or two, and where that
            is accurate, and expand the likelihood of other rows. With False, NUTS samples every
            such cell as a latent variable.

    Attributes:
        conditionals: As given, in chain order and with every family filled in.
    """

    def __init__(
        self,
        data: Any,
        conditionals: Iterable[Conditional],
        *,
        na_values: NaValues = None,
        keep_default_na: bool = True,
        integrate: bool = True,
    ) -> None:
        conditionals = _as_conditionals(conditionals)
        names = [name for c in conditionals for name in (c.column, *c.parents)]
        nominal = [c.column for c in conditionals if isinstance(c.family, Nominal)]
        with collecting() as doubts:
            table, problems = try_encode(
                data,
                names,
                categorical=nominal,
                na_values=na_values,
                keep_default_na=keep_default_na,
            )
            chain = ImputationModel(table, conditionals, None, integrate, problems)
            super().__init__(chain)
            warn_of_blind_spots(table)
            chain.warn_of_doubts()
        self._plain.doubts = tuple(doubts)

    @staticmethod
    def from_pymc(model: pm.Model, data: Any, cluster: Hashable | None = None) -> "JointModel":
        """Impute from a PyMC model of your own. It is read as it stands now, and is not changed.

        Args:
            model: Its observed variables are named for columns, and have NaN in the gaps.
            data: A DataFrame or the path of a file, with the model's rows in the model's order.
                The model must impute every column that has gaps.
            cluster: A column that names each row's group, if the model has random effects or
                the rows were sampled in clusters.
        """
        return wrap(JointModel, OwnModel(model, data, cluster))

    @property
    def conditionals(self) -> tuple[Conditional, ...]:
        return self._chain("conditionals").conditionals

    def _chain(self, asked: str) -> ImputationModel:
        if not isinstance(self._plain, ImputationModel):
            raise MiateError(
                f"{asked} is for a chain of conditionals, and this model is of another kind. "
                "PyMC's own functions take its pymc_model."
            )
        return self._plain

    @property
    def pymc_model(self) -> pm.Model:
        """The model as a PyMC graph. Building it finds the mode, to place the missing cells."""
        return self._plain.pymc_model

    def fit(
        self,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 2,
        cores: int | None = None,
        target_accept: float = 0.8,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> "Fit":
        """Sample `pymc_model` with NUTS.

        Without `draws`, the chains go on until they converge, within a limit.
        `cores` is the most to use, here and in `analyze`; the result does not depend on it.
        `estimate` describes the other arguments.
        """
        request = Request(tune, draws, chains, cores, target_accept)
        return wrap(Fit, fit_model(self._plain, request, random_seed, progressbar))

    def prior_predictive(self, draws: int = 500, random_seed: RandomSeed = None) -> Any:
        """Simulate every modelled column from the priors, each given those simulated before it.

        Returns ArviZ's container, with the groups `prior`, `prior_predictive` and `observed_data`.
        Columns without a model keep their values, and a time to an event is not simulated. The
        default priors are wide, so a value may overflow: it becomes NaN, with a warning. The
        flexible model's priors were learnt from the data, and it simulates only observed values.
        """
        joint = self._chain("prior_predictive()").joint
        with single_threaded_blas():
            return container(prior_groups(joint, draws, as_seed(random_seed)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the chain, from the top down. A dot marks each column that a conditional uses.

        Orange columns have missing values, and grey ones have no model.
        """
        return draw_chain(self._chain("plot()").joint, ax)

    def __repr__(self) -> str:
        lines = [f"JointModel of {len(self._plain.table):,} rows, {self._plain.assumption}"]
        lines += textwrap.wrap(self._plain.explanation, 88)
        for text, family, missing in self._plain.printed():
            lines += textwrap.wrap(text, 88, initial_indent="  ", subsequent_indent=" " * 10)
            lines += [f"      {family}{', ' if missing else ''}{missing}"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading = f"A joint model of {len(self._plain.table):,} rows, {self._plain.assumption}."
        table = html.table(
            pd.DataFrame(self._plain.printed(), columns=["conditional", "distribution", "values"])
        )
        return (
            f"<div>{html.paragraphs(filter(None, [heading, self._plain.explanation]))}{table}</div>"
        )


@guest
class Fit(Wrapper[Fitted]):
    """The posterior of a `JointModel`, from `impute`, `model.fit()` or sampling `pymc_model`.

    `Fit(model, idata)` takes the draws of any sampler. It cannot refine a chain's quadrature as
    `model.fit()` does, so it measures how far the quadrature's error moves the posterior. It warns
    past 0.25 standard deviations, and refuses the draws past 1.

    Attributes:
        model: The model that was sampled.
        idata: ArviZ's container, with coefficients in the user's units.
        convergence: The largest R-hat (`rhat`), the smallest effective sample size (`ess`),
            `divergences`, `draws`, and whether all is `ok`.
        random_seed: Fixes every completed table.
    """

    def __init__(self, model: JointModel, idata: Any, *, random_seed: RandomSeed = None) -> None:
        if not isinstance(model, JointModel):
            raise MiateError(
                f"Fit needs a JointModel, not a {type(model).__name__}. For a PyMC model of your "
                "own, give miate.JointModel.from_pymc(model, data)."
            )
        super().__init__(with_draws(unwrap(model), idata, as_seed(random_seed)))
        self._plain.require_accurate()
        self._plain.warn_unless_converged()

    @property
    def model(self) -> JointModel:
        return wrap(JointModel, self._plain.model)

    @property
    def idata(self) -> Any:
        return self._plain.shown_idata()

    @idata.setter
    def idata(self, idata: Any) -> None:
        self._plain.idata = idata

    @property
    def random_seed(self) -> int:
        return self._plain.random_seed

    @property
    def convergence(self) -> Convergence:
        return self._plain.convergence

    def completed(self, m: int = 5) -> list[pd.DataFrame]:
        """The first `m` completed tables, with the input's index, columns and dtypes.

        They are the ones that `analyze` uses.
        """
        return [
            completed_frame(self._plain.model.table, values) for values in self._plain.tables(m)
        ]

    def export(self, path: str | os.PathLike[str], m: int = 5, *, verbatim: bool = False) -> None:
        """Write the original data and the first `m` completed tables, as `Result.export` does."""
        from miate.storage.export import export

        export(self._plain, path, m, verbatim)

    def idata_with(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False
    ) -> Any:
        """A new container with the groups of `idata` and those asked for.

        Rows are labelled by their position in the data, and levels are coded from 0. A row with no
        observed modelled value has a likelihood of 1, and is left out. One with three or more
        missing continuous values is integrated by importance sampling, on 512 points. The causal
        chain refuses `log_likelihood` if a row has too many missing discrete values to sum over.

        Args:
            log_likelihood: For LOO: each row's likelihood, its missing cells integrated out, as
                the variable `observed`.
            posterior_predictive: Replicates of the observed cells, and `observed_data` with them.
                With both, the log-likelihood also has each column's own, for `az.loo_pit`.
        """
        return self._plain.idata_with(log_likelihood, posterior_predictive)

    def _repr_html_(self) -> str:
        lines = [f"Sampled with NUTS: {self.convergence}.", self._plain.approximation]
        sampling = html.paragraphs(filter(None, lines))
        return f"<div>{self.model._repr_html_()}{sampling}</div>"

    def __repr__(self) -> str:
        lines = [f"Fit of {self.model!r}", f"NUTS: {self.convergence}."]
        return "\n".join(lines + textwrap.wrap(self._plain.approximation, 88))


def _as_conditionals(given: Iterable[Conditional]) -> list[Conditional]:
    conditionals = list(given) if isinstance(given, Iterable) else [given]
    if not conditionals or not all(isinstance(c, Conditional) for c in conditionals):
        raise MiateError(
            "conditionals must be a list of one or more Conditional or Missingness, such as "
            "[miate.Conditional('income ~ age + sex')]."
        )
    return conditionals
