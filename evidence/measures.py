"""From a study's repeats to its summary. Each measure `x` has its Monte Carlo error, `x_mcse`."""

import numpy as np
import pandas as pd


def mean(values, repeat):
    """Rows of one repeat are not independent, so they are averaged first."""
    values = values.astype(float).groupby(repeat).mean()
    return values.mean(), values.sem()


def share(events, repeat):
    """Where no repeat differs, the error is that of a true 5% or 95%."""
    value, error = mean(events, repeat)
    return value, error or np.sqrt(0.05 * 0.95 / repeat.nunique())


def ratio(above, below, power=1):
    """Of two means over the same repeats, to a power, by the delta method."""
    value = (above.mean() / below.mean()) ** power
    return value, value * power * (above / above.mean() - below / below.mean()).sem()


def flat(measures, **labels):
    for name, (value, error) in measures.items():
        labels |= {name: value, f"{name}_mcse": error}
    return labels


def coverage(rows, interval="ci"):
    return share(rows.truth.between(rows[f"{interval}_low"], rows[f"{interval}_high"]), rows.repeat)


def has_rubin(rows):
    return "rubin_low" in rows and rows.rubin_low.notna().all()


def against_truth(rows):
    """Bias is in spreads of the estimate, and variances are over that spread's square."""
    error, n = rows.estimate - rows.truth, len(rows)
    squares = (error - error.mean()) ** 2 * n / max(n - 1, 1)
    bias = error.mean() / error.std()
    found = {
        "bias": (bias, np.sqrt((1 + bias**2 / 2) / n)),
        "variance": mean(rows.se**2, rows.repeat),
        "variance_ratio": ratio(rows.se**2, squares),
        "coverage": coverage(rows),
        "power": share(rows.ci_low * rows.ci_high > 0, rows.repeat),
    }
    if has_rubin(rows):
        found |= {
            "rubin_variance": mean(rows.rubin_se**2, rows.repeat),
            "rubin_over_ours": ratio(rows.rubin_se**2, rows.se**2),
            "rubin_coverage": coverage(rows, "rubin"),
            "rubin_power": share(rows.rubin_low * rows.rubin_high > 0, rows.repeat),
            "mc_share": mean(rows.mc_se / rows.se, rows.repeat),
        }
    return found


def performance(rows, by="estimator"):
    """A row for each term, and one named "all" with the coverage of an estimator's terms."""
    for name, own in rows.groupby(by, sort=False):
        for term, one in own.groupby("term", sort=False):
            yield flat(against_truth(one), estimator=name, term=term)
        if own.term.nunique() > 1:
            rubin = {"rubin_coverage": coverage(own, "rubin")} if has_rubin(own) else {}
            yield flat({"coverage": coverage(own)} | rubin, estimator=name, term="all")


def small_samples(rows):
    """With the default interval's coverage on its worst table. Each table has its own truth."""
    yield from performance(rows)
    for name, own in rows[rows.term == "default"].groupby("estimator", sort=False):
        worst = min(coverage(one) for _, one in own.groupby("truth"))
        yield flat({"coverage": worst}, estimator=name, term="default, on the worst table")


def spelt_as_in_miate(rows):
    plain = rows.term.str.replace(r"\[T\.|\W", "", regex=True)
    ours = rows.term.where(rows.method == "miate")
    return rows.assign(term=ours.groupby(plain).transform("first"))


def regression(truth, rows):
    rows = spelt_as_in_miate(rows)
    return performance(rows.assign(truth=rows.term.map(truth)), by="method")


def beside_peers(losses):
    """`losses` has for each measure its power, and a column of repeats for each method."""
    found = {}
    for measure, (power, loss) in losses.items():
        for method, own in loss.items():
            found.setdefault(method, {}).update(
                {
                    measure: ratio(own, own * 0 + 1, power),
                    f"miate_{measure}_ratio": ratio(loss.miate, own, power),
                }
            )
    return found


def real_effect(rows):
    """The unit is the standard error before hiding, and the truth the population's estimate."""
    wide = rows.pivot(index="repeat", columns="method")
    unit, truth = wide["se"].whole.median(), wide["estimate"].population.iloc[0]
    estimate, low, high = (
        wide[name][["miate", "mice", "trees", "whole"]]
        for name in ("estimate", "ci_low", "ci_high")
    )
    error = estimate.sub(estimate.whole, axis=0).drop(columns="whole") / unit
    missed = (low - truth).clip(lower=0) + (truth - high).clip(lower=0)
    found = beside_peers(
        {"error": (0.5, error**2), "score": (1, (high - low + 40 * missed) / unit)}
    )
    for method, measures in found.items():
        if method in error:
            measures["bias"] = mean(error[method], error.index)
        yield flat(
            measures | {"coverage": share(missed[method] == 0, wide.index)}, estimator=method
        )


def real_regression(rows):
    """The slopes' distance from those of the whole table, in its standard errors."""
    rows = spelt_as_in_miate(rows).query("term != 'Intercept'")
    whole = rows.query("method == 'whole'").groupby("term")[["estimate", "se"]].first()
    rows = rows.query("method != 'whole'")
    distance = (rows.estimate - rows.term.map(whole.estimate)) / rows.term.map(whole.se)
    squares = (distance**2).groupby([rows.repeat, rows.method]).mean().unstack()
    for method, measures in beside_peers({"error": (0.5, squares)}).items():
        yield flat(measures, estimator=method)


def alarms(rows):
    rows = rows.assign(alarm=~rows.ok.astype(bool))
    anywhere = rows.groupby("repeat", as_index=False).alarm.any().assign(check="any")
    for check, own in pd.concat([rows, anywhere]).groupby("check", sort=False):
        yield {"term": check, "analyses": len(own), "alarms": own.alarm.sum()}


def summary(rows, measure):
    """A repeat in which any method failed is counted, and is left out for every method."""
    rows = rows.reindex(columns=rows.columns.union(["failure", "warned", "m"], sort=False))
    failures, ours = rows.dropna(subset="failure"), rows[rows.method == "miate"].groupby("repeat")
    sound = rows[~rows.repeat.isin(failures.repeat)]
    found = list(measure(sound)) if sound.repeat.nunique() > 1 else [{}]
    return pd.DataFrame(found).assign(
        repeats=len(ours),
        failed=failures.repeat[failures.method == "miate"].nunique(),
        peer_failed=failures.repeat[failures.method != "miate"].nunique(),
        warned=ours.warned.first().eq(True).sum(),
        m=rows.m.max(),
        cpu_seconds=ours.cpu_seconds.first().sum(),
    )
