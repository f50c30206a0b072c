"""Gather every reason to doubt an answer: the gravest first, and each cause once."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from miate.data.odd_values import thin_levels_of
from miate.imputation.completing import identification
from miate.imputation.fitted import FittedModel
from miate.imputation.sampling.free_variables import free_names
from miate.inference import soundness
from miate.inference.contrasts import reported
from miate.inference.martingale import Flatness, Martingale
from miate.inference.possible import impossible_warning
from miate.questions.measurement import Measurement
from miate.support.compat import groups_of
from miate.support.doubts import Doubt, Gravity, any_unseen, in_order, warn

HARMLESS = ("Redundant columns", "Collinear columns")
_NO_COUNTERPART = re.compile(r"(Separation|No overlap): (.*) for (\d+) rows?\b")
# Imputation adds a few rows to a level that has one or two.
_MOST_THIN_ROWS = 6


def gather(measurement: Measurement, martingale: Martingale, flat: Flatness) -> tuple[str, ...]:
    """Warn of what is new at this stage, and return that with the doubts of every earlier one."""
    fit, question = measurement.fit, measurement.question
    earlier = [*fit.model.doubts, *question.doubts, *fit.doubts]
    new: list[Doubt] = []
    for doubt in _found(measurement, martingale, flat):
        if not _is_told(doubt.text, [told.text for told in (*earlier, *new)]):
            new.append(doubt)
    for doubt in sorted(new, key=lambda doubt: doubt.gravity):
        warn(*doubt)
    if not fit.convergence.ok:
        earlier.append(Doubt("not_converged", " ".join(fit.convergence_finding), Gravity.SAMPLING))
    return in_order([*earlier, *new])


def _found(measurement: Measurement, martingale: Martingale, flat: Flatness) -> Iterator[Doubt]:
    fit, values = measurement.fit, measurement.values
    if beyond := impossible_warning(values.terms, reported(values.terms, martingale.estimate)):
        yield Doubt("impossible", beyond, Gravity.IMPOSSIBLE)
    for note in (*measurement.question.notes, *values.notes):
        yield Doubt("note", note, Gravity.NOTICE if note.startswith(HARMLESS) else Gravity.MODEL)
    yield from map(Doubt, identification.doubts(fit.imputer))
    # The rest are symptoms, which either of these explains.
    if beyond or any_unseen(fit.model.doubts):
        return
    primary = np.array([term.primary for term in values.terms])
    labels = values.dataset["term"].values
    if (share := flat.share * primary).max() > soundness.MOST_FLAT_SHARE:
        k = int(share.argmax())
        yield Doubt(
            "flat_parameter",
            soundness.flat_warning(_parameter_along(fit, flat.draws[k]), labels[k]),
        )
        return
    ratios, off = soundness.between_table_ratio(martingale)
    if (off := off & primary).any():
        yield Doubt(
            "between_tables", soundness.between_table_warning(list(labels[off]), ratios[off])
        )


def _is_told(note: str, told: Sequence[str]) -> bool:
    """Whether a warning that was given already names the cause of this one."""
    if note.startswith("Redundant columns: "):
        sentences = re.split(r"(?<=\.) (?=['\"])", note.partition(": ")[2])
        return set(sentences) <= set(told)
    if not (found := _NO_COUNTERPART.match(note)):
        return False
    columns, rows = _columns_in(found[2]), found[3]
    thin = tuple(map(thin_levels_of, columns)) if int(rows) <= _MOST_THIN_ROWS else ()
    alike = filter(None, map(_NO_COUNTERPART.match, told))
    return any(text.startswith(thin) for text in told) or any(
        other[3] == rows and columns & _columns_in(other[2]) for other in alike
    )


def _columns_in(text: str) -> set[str]:
    return {name.partition("[")[0] for name in re.findall(r"'([^']+)'", text)}


def _parameter_along(fit: FittedModel, draws: np.ndarray) -> str:
    """The posterior's variable that moves most closely with `draws`, as ArviZ labels it."""
    best, centred = (0.0, ""), draws - draws.mean()
    posterior = groups_of(fit.idata)["posterior"]
    for name, variable in posterior.drop_vars(free_names(fit.model.joint), errors="ignore").items():
        variable = variable.transpose("chain", "draw", ...)
        values = variable.values.reshape(len(draws), -1)
        closeness = np.abs(centred @ values) / np.where(np.ptp(values, 0), values.std(0), np.inf)
        if closeness.max(initial=0) > best[0]:
            at = np.unravel_index(closeness.argmax(), variable.shape[2:])
            labels = [
                str(variable[d].values[k]) for d, k in zip(variable.dims[2:], at, strict=True)
            ]
            best = closeness.max(), f"{name}[{', '.join(labels)}]" if labels else str(name)
    return best[1]
