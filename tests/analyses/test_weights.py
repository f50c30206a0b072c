"""Estimators under weights and clusters, against repeated rows and the jackknife."""

from dataclasses import replace

import numpy as np
import pytest
from analyses.cases import SMOOTH, analysis, curved, estimate
from analyses.test_influence import POOLED, POPULATIONS, SCALES
from scipy.stats import norm

from miate import GLM, EstimatingEquation, Mean, MiateError, Proportion, Quantile
from miate.inference.design_variance import covariance_of_sum
from miate.seams.sampling_design import SamplingDesign


def design_of(weights, cluster=None, stratum=None):
    cluster = np.arange(len(weights)) if cluster is None else cluster
    stratum = np.zeros(cluster.max() + 1, int) if stratum is None else stratum
    return SamplingDesign(weights / weights.mean(), cluster, stratum)


def counts_for(frame):
    """Whole weights that depend on the outcome and on a confounder."""
    return 1 + 2 * (frame.y > 6).to_numpy() + (frame.x1 > 0).to_numpy()


def assert_as_repeated_rows(frame, *arguments, **options):
    counts = counts_for(frame)
    weighted = estimate(frame, *arguments, design=design_of(counts), **options)
    repeated = estimate(frame.loc[frame.index.repeat(counts)], *arguments, **options)
    np.testing.assert_allclose(weighted.estimate, repeated.estimate, rtol=1e-6)
    expected = np.add.reduceat(repeated.influence, counts.cumsum() - counts, axis=1) / counts.mean()
    np.testing.assert_allclose(weighted.influence, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("population", POPULATIONS)
def test_a_weighted_row_counts_as_so_many_rows(population, scale):
    options = POPULATIONS[population] | SCALES[scale]
    assert_as_repeated_rows(curved(400), SMOOTH + POOLED, **options)


def test_so_it_does_in_subgroups_and_in_every_other_estimator():
    def own(frame, weights):
        mean = np.average(frame.y, weights=weights)
        return mean, frame.y - mean

    estimators = [
        *("aipw", Mean("y"), Proportion("y", below=6), GLM("y ~ x1"), own),
        *(GLM("event ~ x1", "binomial"), GLM("count ~ x1", "poisson")),
        EstimatingEquation(lambda frame, theta: np.tanh(frame.y - theta), 6.0),
    ]
    assert_as_repeated_rows(curved(400), estimators, by="group")


def test_a_weighted_quantile_and_its_error_are_those_of_the_population():
    # Normal values, drawn from one with a mean of 0.5 and weighted back to a mean of 0.
    n, frame = 20_000, curved(20_000)
    frame["y"] = norm.ppf((np.arange(n) + 0.5) / n, 0.5)
    design = design_of(np.exp(-0.5 * frame.y.to_numpy()))
    result = estimate(frame, Quantile("y", 0.7), design=design)
    assert result.estimate[0] == pytest.approx(norm.ppf(0.7), abs=1e-3)
    below = norm.cdf(norm.ppf(0.7) + 0.5)  # The squared weights tilt the mean to -0.5.
    variance = np.exp(0.25) * (0.3**2 * below + 0.7**2 * (1 - below)) / norm.pdf(norm.ppf(0.7)) ** 2
    assert np.mean(result.influence**2) == pytest.approx(variance, rel=0.02)


@pytest.mark.parametrize("whole_clusters", [False, True])
@pytest.mark.parametrize("options", [{}, {"estimand": "ATT", "scale": "ratio"}, {"trim": 0.2}])
def test_the_variance_is_that_of_the_cluster_jackknife(whole_clusters, options):
    rng, clusters = np.random.default_rng(0), 120
    frame, cluster = curved(10 * clusters), np.arange(10 * clusters) // 10
    if whole_clusters:
        frame = frame.iloc[np.argsort(frame.a, kind="stable")].reset_index(drop=True)
    frame["y"] += rng.normal(0, 0.5, clusters)[cluster]
    stratum = np.arange(clusters) % 6
    design = design_of(rng.uniform(1, 4, len(frame)), cluster, stratum)
    full = estimate(frame, SMOOTH, design=design, **options)

    jackknife, size = 0, clusters / 6
    for c in range(clusters):
        kept = cluster != c
        weights = design.weights * np.where(stratum[cluster] == stratum[c], size / (size - 1), 1)
        without = estimate(frame[kept], SMOOTH, design=design_of(weights[kept]), **options)
        jackknife += (without.estimate - full.estimate) ** 2 * (size - 1) / size
    ratio = jackknife / np.diag(covariance_of_sum(full.influence / len(frame), design))
    # The jackknife is larger by about twice a cluster's leverage: up to 3 coefficients on the
    # 55 clusters of an arm.
    np.testing.assert_allclose(ratio, 1, atol=2 * 3 / 55)


def test_what_would_ignore_the_design_is_refused():
    frame = curved(200)
    weighted, clustered = design_of(counts_for(frame)), design_of(np.ones(200), np.arange(200) // 5)
    for design in (weighted, clustered):
        with pytest.raises(MiateError, match="'matching' cannot be used with weights="):
            analysis(frame, "matching", design=design)

    def plain(frame):
        return frame.y.mean(), frame.y - frame.y.mean()

    with pytest.raises(MiateError, match="'plain' takes no argument named weights"):
        analysis(frame, plain, design=weighted)
    assert estimate(frame, plain, design=clustered).estimate == frame.y.mean()


def test_too_few_clusters():
    frame = curved(200).sort_values("a", ignore_index=True)
    design = design_of(np.ones(200), np.arange(200) % 10)
    assert analysis(frame, "aipw", design=design).doubts == ()
    for treated_clusters in (3, 1):
        cluster = np.where(frame.a, np.arange(200) % treated_clusters, 3 + np.arange(200) % 7)
        few = replace(design, cluster=cluster)
        if treated_clusters == 1:
            with pytest.raises(MiateError, match="the treated rows are in one cluster"):
                analysis(frame, "aipw", design=few)
        else:
            (doubt,) = analysis(frame, "aipw", design=few).doubts
            assert doubt.kind == "few_clusters"
            assert "the treated rows are in only 3" in doubt.text


def test_coefficients_of_whole_clusters_are_counted():
    cluster = np.arange(400) // 20
    frame = curved(400).assign(x2=np.sin(cluster), group=np.where(cluster < 10, "F", "M"))
    design = design_of(np.ones(400), cluster)

    def counted(frame, *arguments, **options):
        terms = analysis(frame, *arguments, design=design, **options).terms
        return [term.cluster_coefficients for term in terms]

    # x1 varies within clusters, and has a share between them only by chance.
    assert counted(frame.assign(a=cluster % 2), "regression")[0] == pytest.approx(2, abs=0.1)
    assert counted(frame, "regression")[0] == pytest.approx(0, abs=0.2)
    assert counted(frame, GLM("y ~ x1 + x2")) == pytest.approx([1, 0, 1], abs=0.1)
    assert counted(frame, Mean("y"), by="group") == pytest.approx([1, 1, 1])
