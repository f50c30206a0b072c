"""Gather every reason to doubt an answer: the gravest first, and each cause once."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.imputation.contract import Fitted
from miate.inference import soundness
from miate.inference.contrasts import reported
from miate.inference.martingale import Flatness, Martingale
from miate.inference.possible import impossible_warning
from miate.questions import compatibility
from miate.questions.measurement import Measurement
from miate.support.doubts import Doubt, Gravity, any_unseen, give

_NO_COUNTERPART = ("separation", "no_overlap")
# Imputation adds a few rows to a level that has one or two.
_MOST_THIN_ROWS = 6


def gather(measurement: Measurement, martingale: Martingale, flat: Flatness) -> tuple[Doubt, ...]:
    """Warn of what is new at this stage, and return that with the doubts of every earlier one."""
    fit = measurement.fit
    earlier = [*fit.model.doubts, *measurement.plan.doubts, *fit.doubts]
    new: list[Doubt] = []
    for doubt in _found(measurement, martingale, flat):
        if not _is_told(doubt, [*earlier, *new]):
            new.append(doubt)
    for doubt in sorted(new, key=lambda doubt: doubt.gravity):
        give(doubt)
    if not fit.convergence.ok:
        earlier.append(Doubt("not_converged", " ".join(fit.convergence_finding), Gravity.SAMPLING))
    return (*earlier, *new)


def _found(measurement: Measurement, martingale: Martingale, flat: Flatness) -> Iterator[Doubt]:
    fit, values = measurement.fit, measurement.values
    if beyond := impossible_warning(values.terms, reported(values.terms, martingale.estimate)):
        yield Doubt("impossible", beyond, Gravity.IMPOSSIBLE)
    yield from compatibility.doubts(fit.model, measurement.plan)
    yield from values.doubts
    yield from (Doubt("weak_identification", text) for text in fit.identification_doubts())
    # The rest are symptoms, which either of these explains.
    if beyond or any_unseen(fit.model.doubts):
        return
    primary = np.array([term.primary for term in values.terms])
    labels = values.dataset["term"].values
    if (share := flat.share * primary).max() > soundness.MOST_FLAT_SHARE:
        k = int(share.argmax())
        yield soundness.flat_doubt(_parameter_along(fit, flat.draws[k]), labels[k])
        return
    ratios, off = soundness.between_table_ratio(martingale)
    if (off := off & primary).any():
        yield Doubt(
            "between_tables", soundness.between_table_warning(list(labels[off]), ratios[off])
        )


def _is_told(doubt: Doubt, told: Sequence[Doubt]) -> bool:
    """Whether a warning that was given already names the cause of this one."""

    def named(kinds: Sequence[str], rows: int = 0) -> set[str]:
        alike = (other for other in told if other.kind in kinds and other.rows == rows)
        return {name for other in alike for name in other.columns}

    if doubt.kind == "redundant_columns":
        return named(["dropped_term"]).issuperset(doubt.columns)
    causes = named(_NO_COUNTERPART, doubt.rows)
    if doubt.rows <= _MOST_THIN_ROWS:
        causes |= named(["thin_level"])
    return doubt.kind in _NO_COUNTERPART and not causes.isdisjoint(doubt.columns)


def _parameter_along(fit: Fitted, draws: np.ndarray) -> str:
    """The posterior's variable that moves most closely with `draws`, as ArviZ labels it."""
    best, centred = (0.0, ""), draws - draws.mean()
    for name, variable in fit.named_parameters.items():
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
