"""Write the tables of docs/evidence.md from the summaries. Each follows a comment that names it."""

import re
from pathlib import Path

import pandas as pd
from published import CONGENIALITY, SCENARIOS

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "evidence.md"
INTERVALS = ("Wald", "quantile", "Rubin")
BEYOND = ("scenario_e", "small_sample", "risk_ratio", "survey", "auxiliary", "poor_overlap")
BEYOND += ("poor_overlap_steady",)
BEYOND += ("proportion", "att", "subgroups", "mixed_2000", "skewed_2000")


def summary(name):
    return pd.read_csv(HERE / "summaries" / f"{name}.csv")


def cells(name):
    """The rows of each estimator, term and m, by method."""
    for _, rows in summary(name).groupby(["estimator", "term", "m"], sort=False):
        yield {row.method: row for row in rows.itertuples()}


def variance(value, like):
    return f"{1e4 * value:.{2 if like < 1e-3 else 1 if like < 1e-2 else 0}f}"


def with_error(row, name):
    value, error = getattr(row, name), getattr(row, f"{name}_mcse")
    return f"{variance(value, row.true_variance)} ± {variance(error, row.true_variance)}"


def coverages(methods, *names):
    return " / ".join(f"{100 * methods[name].coverage:.1f}" for name in names)


def congeniality():
    columns = {
        "Full sample": "full_variance",
        "Imputed": "true_variance",
        "Difference": "difference_variance",
        "Covariance": "covariance",
    }
    for row in summary("paper_a_congeniality").query("m == 10").itertuples():
        pairs = zip(columns.items(), CONGENIALITY[row.estimator], strict=True)
        yield {"Estimator": row.estimator} | {
            title: f"{with_error(row, name)} [{theirs}]" for (title, name), theirs in pairs
        }


def scenario(letter):
    for methods in cells(f"paper_{letter}"):
        ours = methods["wald"]
        theirs = SCENARIOS[letter, ours.estimator][ours.m]
        true = theirs.true_variance / 1e4
        bias = {name: f"{100 * (row.variance / true - 1):+.1f}" for name, row in methods.items()}
        bias_error = 100 * ours.variance_mcse / true
        yield {
            "Estimator": ours.estimator,
            "m": ours.m,
            "Estimate": f"{ours.estimate:.3f} [{theirs.estimate:.2f}]",
            "True variance": f"{with_error(ours, 'true_variance')} [{theirs.true_variance}]",
            "Martingale, %": f"{bias['wald']} ± {bias_error:.1f} [{theirs.excess[0]:+}]",
            "Rubin, %": f"{bias['rubin']} [{theirs.excess[1]:+}]",
            **{
                f"Covers: {title}": f"{coverages(methods, title.lower())} [{published}]"
                for title, published in zip(INTERVALS, theirs.coverage, strict=True)
            },
            "Width": f"{ours.width:.3f} / {methods['rubin'].width:.3f}",
        }


def beyond():
    for name in BEYOND:
        shown = [methods for methods in cells(name) if "]" not in methods["wald"].term]
        shown = shown or [methods for methods in cells(name) if " - " in methods["wald"].term]
        for k, methods in enumerate(shown):
            ours, formulas = methods["wald"], ("wald", "paper", "rubin")
            digits = 4 if ours.true_variance < 1e-3 else 3
            counts = f"{ours.repeats} / {ours.failed} / {ours.warned}"
            yield {
                "Design": "" if k else f"`{name}`",
                "Repeats / failed / warned": "" if k else counts,
                "Estimator": ours.estimator,
                "Bias": f"{ours.bias:.{digits}f} ± {ours.bias_mcse:.{digits}f}",
                "True variance": with_error(ours, "true_variance"),
                "Variance: ours / paper's / Rubin's": " / ".join(
                    variance(methods[formula].variance, ours.true_variance) for formula in formulas
                ),
                "Coverage, the same": coverages(methods, *formulas),
            }


def real_tables():
    found = summary("real").set_index(["table", "estimator", "method"])
    for (table, estimator), rows in found.groupby(level=[0, 1], sort=False):
        ours, mice = (rows.xs(method, level="method").iloc[0] for method in ("miate", "mice"))
        yield {
            "Data set": f"`{table}`" * (estimator == "regression"),
            "Estimator": estimator,
            "Bias: miate / mice": f"{ours.bias:.2f} ± {ours.bias_mcse:.2f} / {mice.bias:.2f}",
            "Error": f"{ours.error:.2f} / {mice.error:.2f}",
            "Coverage": f"{ours.coverage:.0%} / {mice.coverage:.0%}",
            "With nothing hidden": f"{ours.whole_coverage:.0%}",
        }


def three_arms():
    for name, rows in summary("three_arms").groupby("estimator", sort=False):
        yield {
            "Estimator": name,
            "Bias: high / low dose": " / ".join(f"{bias:.3f}" for bias in rows.bias),
            "Standard error over spread": " / ".join(f"{x:.2f}" for x in rows.se / rows.spread),
            "Coverage": " / ".join(f"{100 * share:.2f}" for share in rows.coverage),
            "Both at once": f"{100 * rows.simultaneous.iloc[0]:.2f}",
            "Joint test rejects": f"{100 * rows.joint_test_rejects.iloc[0]:.2f}",
        }


def dropout_trials():
    for row in summary("dropout_trials").itertuples():
        yield {
            "Effect": row.effect * (row.rule == "MAR"),
            "Rule": row.rule,
            "Truth": f"{row.truth:.2f}",
            "Bias": f"{row.bias:.2f}",
            "True variance": f"{row.true_variance:.3f}",
            "Variance over it: ours / Rubin's": (
                f"{row.variance_ratio:.2f} / {row.rubin_variance_ratio:.2f}"
            ),
            "Rejects the truth, %": f"{100 * row.size:.1f} / {100 * row.rubin_size:.1f}",
            "Rejects zero, %": f"{100 * row.rejects_zero:.1f} / {100 * row.rubin_rejects_zero:.1f}",
        }


def beside_rubin(*names):
    for name in names:
        for k, methods in enumerate(cells(name)):
            ours = methods["wald"]
            spread = ours.true_variance**0.5
            yield {
                "Design": f"`{name}`, {ours.repeats} repeats" * (not k),
                "Estimator": ours.estimator,
                "Term": ours.term,
                "Bias over spread": f"{ours.bias / spread:.2f} ± {ours.bias_mcse / spread:.2f}",
                "Standard error over spread: ours / Rubin's": " / ".join(
                    f"{methods[rule].variance ** 0.5 / spread:.2f}" for rule in ("wald", "rubin")
                ),
                "Coverage, the same": coverages(methods, "wald", "rubin"),
            }


def liver():
    for row in summary("liver").itertuples():
        yield {
            "Estimand": row.term,
            "Estimator": row.estimator,
            "In the whole population": f"{row.truth:.3f}",
            "Coverage": f"{row.coverage:.0%}",
            "Warned of failed weights": f"{row.disowned:.0%}",
        }


def percentages(name, index, columns):
    table = summary(name).pivot_table("share", index, columns, sort=False)
    for keys, row in table.iterrows():
        labels = {title.capitalize(): key for title, key in zip(index, keys, strict=True)}
        yield labels | {title: f"{100 * share:.1f}" for title, share in row.items()}


def false_alarms():
    for row in summary("false_alarms").itertuples():
        yield {
            "Fault": row.fault,
            "Check": f"`{row.check}`",
            "Failed": f"{row.failed} of {row.analyses}",
        }


def regressions():
    def span(values, digits):
        return f"{values.min():.{digits}f} to {values.max():.{digits}f}"

    methods = {"miate": "miate", "mice": "mice", "complete_cases": "complete cases"}
    for (design, method), rows in summary("regression").groupby(["design", "method"], sort=False):
        worst = rows.loc[(rows.bias / rows.spread).abs().idxmax()]
        yield {
            "Model": design * (method == "miate"),
            "Method": methods.get(method, "nothing hidden"),
            "Largest bias": f"{worst.bias / worst.spread:.2f} (`{worst.term}`)",
            "Standard error over spread": span(rows.se / rows.spread, 2),
            "Coverage": span(100 * rows.coverage, 1),
            "Test of `g` rejects": f"{100 * worst.null_term_rejected:.1f}",
        }


def regressions_on_real_tables():
    found = summary("regression_real").set_index(["method", "table"])
    ours, mice, complete = (found.loc[method] for method in ("miate", "mice", "complete_cases"))
    ratios, errors = ours.error / mice.error, ours.log_ratio_to_mice_mcse
    for table, ratio in ratios.items():
        yield {
            "Data set": f"`{table}`",
            "miate": f"{ours.error[table]:.2f} ± {ours.error_mcse[table]:.2f}",
            "mice": f"{mice.error[table]:.2f} ± {mice.error_mcse[table]:.2f}",
            "Complete cases": f"{complete.error[table]:.2f} ± {complete.error_mcse[table]:.2f}",
            "miate over mice": f"{ratio:.2f} ± {ratio * errors[table]:.2f}",
        }
    *means, ratio = (
        x.prod() ** (1 / len(x)) for x in (ours.error, mice.error, complete.error, ratios)
    )
    error = ratio * (errors**2).sum() ** 0.5 / len(errors)
    last = ["Geometric mean", *(f"{mean:.2f}" for mean in means), f"{ratio:.2f} ± {error:.2f}"]
    yield dict(enumerate(last))


def own_model_clusters():
    for term, rows in summary("own_model_clusters").groupby("term", sort=False):
        for name, own in rows.groupby("imputation", sort=False):
            ours = own.iloc[0]
            yield {
                "Term": "mean" if term == "y" else term,
                "Imputation": name.replace("_", "-"),
                "Bias": f"{ours.bias:.3f} ± {ours.bias_mcse:.3f}",
                "Spread": f"{ours.spread:.3f}",
                "Standard error over spread": f"{ours.se / ours.spread:.2f}",
                "Coverage: miate / Rubin": " / ".join(f"{100 * c:.1f}" for c in own.coverage),
            }


def own_model_agreement():
    found = pd.concat([summary("own_model_scenarios"), summary("own_model_star")])
    for (table, name, term), pair in found.groupby(["table", "estimator", "term"], sort=False):
        ours, other = pair.itertuples()
        yield {
            "Data": "STAR" if table == "star" else f"scenario ({table})",
            "Estimate": term if name == "glm" else name,
            "From PyMC": f"{ours.estimate:.3f} ± {ours.mc_se:.3f}",
            "Beside": f"{other.estimate:.3f} ± {other.mc_se:.3f} ({other.source})",
            "Ratio of standard errors": "" if pd.isna(other.se) else f"{ours.se / other.se:.3f}",
        }


def markdown(rows):
    rows = list(rows)
    lines = [f"| {' | '.join(map(str, line))} |" for line in (rows[0], *(r.values() for r in rows))]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]]) + "\n"


def main():
    tables = {f"paper_{letter}": scenario(letter) for letter in "abcd"}
    tables |= {"congeniality": congeniality(), "beyond": beyond(), "real": real_tables()}
    tables |= {"three_arms": three_arms(), "false_alarms": false_alarms()}
    tables["dropout_trials"] = dropout_trials()
    tables["interventions"] = beside_rubin("dose", "mediation", "over_time")
    tables |= {"learners": beside_rubin("learners"), "liver": liver()}
    tables["four_arms"] = percentages("four_arms", ["confounders", "measure"], "test")
    tables["small_samples"] = percentages("small_samples", ["rows", "rule"], "estimator")
    tables |= {"regression": regressions(), "regression_real": regressions_on_real_tables()}
    tables |= {f.__name__: f() for f in (own_model_clusters, own_model_agreement)}
    text = re.sub(
        r"<!-- (\w+) -->\n(?:\n(?:\|.*\n)+)?",
        lambda found: f"<!-- {found[1]} -->\n\n{markdown(tables[found[1]])}",
        PAGE.read_text("utf-8"),
    )
    PAGE.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
