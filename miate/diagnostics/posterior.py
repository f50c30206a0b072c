"""Whether the posterior was sampled well, and whether the data determine it."""

import numpy as np
import pandas as pd

from miate.diagnostics.sensitivity_advice import fixed_slopes
from miate.diagnostics.subjects import AnyFit, AnyResult, chain_of, fit_of
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import Check, NotApplicable, judged
from miate.display.names import plain_names
from miate.imputation.completing.identification import slope_problems, slopes
from miate.imputation.sampling.convergence import LEAST_ESS, assess, has_mixed
from miate.support.guest import guest


@guest
def convergence(subject: AnyFit | AnyResult) -> Check:
    """The largest R-hat and the smallest effective sample size of each conditional."""
    fit = fit_of(subject)
    rows = []
    for name, place in fit.blocks:
        found = assess(draws := fit.raw[..., place], None)
        rows.append((name, draws.shape[-1], found.rhat, found.ess, has_mixed(found)))
    table = pd.DataFrame(rows, columns=["model", "parameters", "rhat", "ess", "ok"])
    names = list(map(plain_names(fit.model.table), table["model"]))

    def draw(ax: "axes.Axes") -> None:
        colours = np.where(table["ok"], axes.BLUE, axes.RED)
        bars = ax.barh(axes.name_rows(ax, names), table["ess"], 0.6, color=colours)
        ax.bar_label(bars, [f"R-hat {r:.2f}" for r in table["rhat"]], padding=4, fontsize=8)
        ax.set_xlim(0, 1.25 * max(table["ess"].max(), LEAST_ESS))
        axes.guide(ax, LEAST_ESS)
        axes.finish(ax, "smallest effective sample size")

    findings = [] if fit.convergence.ok else [fit.convergence_finding]
    drawing = Drawing(draw, axes.height_of(names) - 0.3)
    return judged("convergence", table, drawing, f"The chains agree: {fit.convergence}.", findings)


@guest
def identification(subject: AnyFit | AnyResult) -> Check:
    """How well the data determine each missingness model's slopes on values that were not seen."""
    absent = unfitted = "No model of values missing not at random was fitted."
    if fit_of(subject).model.not_at_random:
        absent = "It needs a Missingness model of miate's own. Look at the slopes' posterior."
    found = list(slopes(chain_of(subject, absent).imputer))
    if not found:
        raise NotApplicable(unfitted)
    table = pd.DataFrame(
        [
            (s.column, s.term, s.draws.mean(), s.draws.std(), s.missing_information, s.ok)
            for s in found
        ],
        columns=["column", "term", "slope", "sd", "missing_information", "ok"],
    )
    plain = plain_names(fit_of(subject).model.table)
    names = [f"observed({plain(slope.column)}) on {plain(slope.term)}" for slope in found]

    def draw(ax: "axes.Axes") -> None:
        for y, slope in zip(axes.name_rows(ax, names), found, strict=True):
            ends = np.quantile(slope.draws, [0.025, 0.25, 0.75, 0.975]) * slope.to_standard
            colour = axes.BLUE if slope.ok else axes.RED
            ax.hlines([y, y], ends[:2], ends[:1:-1], color=colour, linewidth=[1.2, 5])
        axes.guide(ax, 0)
        axes.finish(ax, "log odds for a typical step (50% and 95% credible intervals)")

    doubted = dict.fromkeys(slope.column for slope in found if not slope.ok)
    advice = " ".join(map(fixed_slopes, doubted))
    findings = [(problem, advice) for problem in slope_problems(found)]
    fine = (
        "The data determine the missingness model, provided that its form is right and that it "
        "does not depend on the outcome. Neither can be tested."
    )
    drawing = Drawing(draw, axes.height_of(names) - 0.3)
    return judged("identification", table, drawing, fine, findings)
