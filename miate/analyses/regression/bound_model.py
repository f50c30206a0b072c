"""One regression, bound to a table: its design, its response, and its fit to a sample."""

from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.few_clusters import between_shares
from miate.analyses.regression.formula import Formula
from miate.analyses.sample import Sample
from miate.analyses.scoring import Scoring
from miate.data.follow_up import EVENT, read_follow_up
from miate.data.strata import has_blank, stratum_codes
from miate.data.survival_outcome import Survival
from miate.data.table import Table
from miate.display.names import plain_names
from miate.errors import MiateError
from miate.formulas.algebra import parse, variables
from miate.formulas.design_matrix import Design
from miate.formulas.transforms import fit_transform
from miate.seams.estimates import Term
from miate.working_models.regression_fit import RegressionFit, fit_regression, link_of

_NAMES = {
    ("gaussian", "identity"): "linear",
    ("binomial", "logit"): "logistic",
    ("binomial", "probit"): "probit",
    ("binomial", "log"): "log-binomial",
    ("poisson", "log"): "Poisson",
    ("negative_binomial", "log"): "negative binomial",
    ("ordinal", "logit"): "proportional-odds",
    ("multinomial", "logit"): "multinomial logistic",
    ("cox", "log"): "Cox",
    ("conditional_logistic", "logit"): "conditional logistic",
}
_TWO_LEVELS, _MANY_LEVELS = ("binomial", "conditional_logistic"), ("ordinal", "multinomial")
_MOST_LEVELS = 20


def are_matched(codes: np.ndarray, is_conditional: bool) -> bool:
    """Whether strata are the units of the variance. In a few large ones, the rows are."""
    count = codes.max() + 1
    return bool(len(codes) < 10 * count or (is_conditional and count >= 30))


class Model:
    """`asked` has its family, link and event.

    Attributes:
        order: For each column of the matrix that is fitted, its place in `design.matrix`.
        outcome: The response in words, with what counts as its event.
        carriers: In matched sets, for each row the one that holds its set's influence.
    """

    def __init__(
        self, label: str, asked: Any, formula: Formula, table: Table, in_order: bool
    ) -> None:
        self.label, self.formula, self.table, self.family = label, formula, table, asked.family
        self.link = link_of(self.family, asked.link)
        self.kind = _NAMES.get((self.family, self.link), f"{self.link}-link {self.family}")
        self.what = f"the {self.kind} regression {asked.formula}"
        self.design = Design(formula.terms, table)
        self._offsets = [fit_transform(factor, table) for (factor,) in parse(formula.offset)]
        if any(len(offset.names) > 1 for offset in self._offsets):
            raise MiateError(f"The offset of {self.what} must be one number for each row.")
        if reasons := " ".join(self.design.dropped.values()):
            raise MiateError(f"Not every coefficient of {self.what} exists. {reasons}")
        places = self.design.order if in_order else range(len(self.design.names))
        self.order = [0, *(1 + k for k in places)]
        self.names = ("Intercept", *(self.design.names[k] for k in places))
        self.sources = ("", *(self.design.terms[k] for k in places))
        self._read_response(asked)
        self._read_strata()
        self._terms: tuple[Term, ...] = ()

    def _read_response(self, asked: Any) -> None:
        formula, column = self.formula, self.table[self.formula.response]
        self.levels: tuple[str, ...] = ()
        self.follow_up, self.scoring = None, Scoring(column, column.name)
        if formula.status is not None:
            survival = Survival(
                column.name, formula.status, None, asked.event, censored=asked.censored
            )
            self.follow_up = read_follow_up(self.table, survival)
        elif self.family in _MANY_LEVELS:
            if len(column.distinct) > _MOST_LEVELS:
                raise MiateError(
                    f"The response {column.name!r} has {len(column.distinct):,} values, and "
                    f"family={self.family!r} takes at most {_MOST_LEVELS}. Group them first."
                )
            self.levels = tuple(map(column.show, column.distinct))
        elif asked.event is not None:
            self.scoring = Scoring.of_outcome(column, asked.event)
        else:
            is_binary = self.family in _TWO_LEVELS
            self.scoring = Scoring.of(column, "The response", indicator=is_binary)
        if self.family == "binomial":
            self.scoring.require_model("logistic", "family='binomial'")
        self.outcome = self.follow_up.label if self.follow_up else self.scoring.label
        if self.follow_up and asked.event is not None:
            # Nobody has said which of the other statuses compete.
            self.outcome = self.follow_up.name_of(EVENT)
        elif self.family == "ordinal":
            self.outcome += f" ({' < '.join(self.levels)})"
        elif self.levels:
            self.outcome += f" ({', '.join(self.levels[1:])}, each against {self.levels[0]})"

    def _read_strata(self) -> None:
        names, table = self.formula.strata, self.table
        self.carriers: np.ndarray | None = None
        if not names:
            return
        self._codes = stratum_codes(table.frame, names)
        if are_matched(self._codes, self.family == "conditional_logistic"):
            self.carriers = np.unique(self._codes, return_index=True)[1][self._codes]
            cluster = table.design.cluster if table.design else np.arange(len(table))
            if (cluster != cluster[self.carriers]).any():
                raise MiateError(
                    f"The rows of a matched set of {self.what} must be in one cluster. Give "
                    "cluster= a column that names each set, or each group of whole sets."
                )
        are_imputed = self.carriers is None and set(names) <= table.columns.keys()
        for name in names:
            if not are_imputed and has_blank(table, name):
                raise MiateError(
                    f"{name!r} is missing in some rows, and with so many strata it cannot be "
                    "imputed. Fill it in, or leave those rows out with subset=."
                )

    @property
    def ratio(self) -> str:
        """What the exponential of a slope is, if it has a name."""
        if self.link == "logit":
            return "relative risk ratio" if self.family == "multinomial" else "odds ratio"
        if self.link != "log":
            return ""
        if self.family == "cox":
            return "hazard ratio"
        if self._offsets:
            return "rate ratio"
        return "risk ratio" if self.is_binary else "ratio of means"

    @property
    def is_binary(self) -> bool:
        column = self.scoring.column
        is_plain = self.follow_up is None and not self.levels
        return is_plain and set(self.scoring(column.distinct).tolist()) == {0, 1}

    def response(self, sample: Sample) -> np.ndarray:
        if self.follow_up:
            return 1.0 * (self.follow_up.cause[sample.rows] == EVENT)
        values, column = sample.column(self.formula.response), self.scoring.column
        if not self.levels:
            return self.scoring(values)
        if not np.isin(values, column.distinct).all():
            raise MiateError(
                f"The response {column.name!r} was imputed with values that are not among its "
                "levels. Give it the family miate.Ordinal() or miate.Nominal()."
            )
        return column.distinct.searchsorted(values)

    def matrix(self, sample: Sample) -> np.ndarray:
        return self.design.matrix(sample.values).T[self.order][:, sample.rows]

    def fit(self, sample: Sample) -> RegressionFit:
        """Every table starts from the rehearsal's fit, so none depends on those before it."""
        inputs = (*self.design.inputs, *variables(self.formula.offset), *self.formula.strata)

        def fitted() -> RegressionFit:
            return self._fit(sample, self.fit(sample.rehearsal) if sample.rehearsal else None)

        varying = (*inputs, self.formula.response) if sample.rehearsal else ()
        return sample.once((self.label, "fit"), varying, fitted)

    def _fit(self, sample: Sample, start: RegressionFit | None) -> RegressionFit:
        strata = None
        if names := self.formula.strata:
            strata = self._codes[sample.rows]
            if set(names) <= self.table.columns.keys():
                levels = np.column_stack([sample.column(name) for name in names])
                strata = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
        with np.errstate(all="ignore"):  # What is not finite is refused by name.
            offsets = [own.columns(sample.values, np)[0][sample.rows] for own in self._offsets]
        return fit_regression(
            self.family,
            self.link,
            self.matrix(sample),
            self.response(sample),
            sample.weights,
            names=self.names,
            what=self.what + sample.where,
            offset=np.sum(offsets, axis=0) if offsets else None,
            time=self.follow_up.time[sample.rows] if self.follow_up else None,
            strata=strata,
            levels=self.levels,
            start=start,
        )

    def influence(self, sample: Sample) -> np.ndarray:
        influence = self.fit(sample).influence
        if self.carriers is None:
            return influence.copy()
        rows = np.arange(len(self.table))[sample.rows]
        if not np.isin(self.carriers[rows], rows).all():
            raise MiateError(
                f"by= splits the matched sets of {self.what}. Use a column that is the same "
                "throughout each set, or put its interaction in the formula."
            )
        places = rows.searchsorted(self.carriers[rows])
        return np.array([np.bincount(places, values, len(rows)) for values in influence])

    def terms(self, fit: RegressionFit) -> tuple[Term, ...]:
        """The same for every fit, so they are made once."""
        if not self._terms:
            shares = np.r_[1, between_shares(self.design, self.table)][self.order]
            plain, term = plain_names(self.table), Term(self.label, "", coefficients=len(fit.terms))
            self._terms = tuple(
                replace(
                    term,
                    term=own.name if own.level is None else f"{own.level}: {own.name}",
                    primary=own.kind != "dispersion",
                    cluster_coefficients=float(shares[own.column] * shares[1:].sum()),
                    quantity="basis" if self.sources[own.column] in self.design.bases else own.kind,
                    brief=plain(own.name) + f" ({own.level})" * (own.level is not None),
                    source=self.sources[own.column],
                    ratio=self.ratio if own.kind == "slope" else "",
                )
                for own in fit.terms
            )
        return self._terms
