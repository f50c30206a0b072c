"""Guan and Yang's published figures: 5,000 runs of 3,000 rows, with variances times 10,000.

From "A unified inference framework for multiple imputation using martingales", Tables 1-5.
"""

from typing import NamedTuple

# Table 1: the variances of the full-sample estimate, the imputed one and their difference, then the
# covariance of that difference with the first.
CONGENIALITY = {
    "regression": (24, 35, 11, 0),
    "ipw_ht": (62, 66, 22, -9),
    "aipw": (25, 36, 12, 0),
    "matching": (30, 38, 15, -4),
}


class Published(NamedTuple):
    estimate: float
    true_variance: float
    #: Per cent above the true variance: the martingale's, then Rubin's.
    excess: tuple[float, float]
    #: Per cent: the Wald interval, the quantile one, then Rubin's.
    coverage: tuple[float, float, float]


# Tables 2-5, by scenario and estimator, then by m.
SCENARIOS = {
    ("a", "regression"): {
        5: Published(-1.00, 35.8, (1.9, -2.1), (95.4, 94.9, 94.3)),
        10: Published(-1.00, 34.9, (3.7, -1.9), (95.8, 95.3, 94.6)),
        100: Published(-1.00, 33.8, (5.6, -1.4), (95.9, 95.6, 94.8)),
    },
    ("a", "ipw_ht"): {
        5: Published(-1.00, 68.0, (-0.3, 25.8), (94.7, 93.9, 96.0)),
        10: Published(-1.00, 66.3, (0.3, 27.4), (94.6, 94.2, 96.3)),
        100: Published(-1.00, 64.4, (1.2, 29.7), (94.7, 94.2, 96.3)),
    },
    ("a", "aipw"): {
        5: Published(-1.00, 36.6, (-3.9, 3.0), (94.9, 94.4, 95.2)),
        10: Published(-1.00, 35.7, (-2.7, 3.0), (95.0, 94.5, 94.9)),
        100: Published(-1.00, 34.6, (-1.1, 3.7), (95.3, 94.7, 95.3)),
    },
    ("a", "matching"): {
        5: Published(-1.00, 39.1, (-4.5, 18.2), (95.0, 94.4, 96.5)),
        10: Published(-1.00, 37.8, (-3.5, 18.7), (95.1, 94.5, 96.5)),
        100: Published(-1.00, 36.4, (-2.1, 20.1), (95.0, 94.4, 96.9)),
    },
    ("b", "regression"): {
        5: Published(-1.00, 34.5, (2.8, -0.5), (95.7, 95.2, 94.6)),
        10: Published(-1.00, 33.6, (4.4, 0.9), (95.7, 95.4, 94.8)),
        100: Published(-1.00, 32.9, (5.6, -0.1), (96.0, 95.5, 94.8)),
    },
    ("b", "ipw_ht"): {
        5: Published(-1.00, 67.5, (0.3, 28.0), (94.8, 94.5, 96.4)),
        10: Published(-1.00, 65.6, (1.3, 30.6), (95.0, 94.6, 96.7)),
        100: Published(-1.00, 64.2, (1.4, 29.8), (95.0, 94.7, 96.7)),
    },
    ("b", "aipw"): {
        5: Published(-1.00, 35.5, (-2.3, 5.0), (95.2, 94.8, 95.2)),
        10: Published(-1.00, 34.5, (-0.7, 5.6), (95.5, 94.9, 95.5)),
        100: Published(-1.00, 33.6, (-0.5, 5.7), (95.4, 95.1, 95.5)),
    },
    ("b", "matching"): {
        5: Published(-1.00, 38.0, (-3.5, 21.0), (95.4, 94.8, 96.9)),
        10: Published(-1.00, 36.7, (-2.1, 21.8), (95.5, 95.0, 96.9)),
        100: Published(-1.00, 35.6, (-1.1, 22.4), (95.3, 94.9, 97.0)),
    },
    ("c", "regression"): {
        5: Published(-1.15, 34.6, (10.9, 1.7), (30.2, 29.1, 27.2)),
        10: Published(-1.15, 33.8, (12.3, 1.8), (24.6, 24.1, 25.6)),
        100: Published(-1.15, 33.2, (13.0, 1.4), (28.9, 27.9, 23.9)),
    },
    ("c", "ipw_ht"): {
        5: Published(-1.20, 130.1, (1.1, 31.5), (53.7, 54.5, 66.1)),
        10: Published(-1.20, 127.8, (-1.4, 31.3), (51.9, 53.1, 64.9)),
        100: Published(-1.20, 126.4, (-1.8, 33.3), (50.9, 52.1, 64.7)),
    },
    ("c", "aipw"): {
        5: Published(-1.15, 36.3, (-0.7, 6.0), (28.6, 27.5, 31.0)),
        10: Published(-1.15, 35.5, (0.2, 5.8), (27.8, 26.5, 29.0)),
        100: Published(-1.15, 34.9, (0.5, 5.5), (27.4, 26.3, 27.6)),
    },
    ("c", "matching"): {
        5: Published(-1.16, 38.7, (-1.3, 26.2), (30.8, 29.4, 40.9)),
        10: Published(-1.16, 37.5, (-0.5, 26.6), (29.1, 27.8, 38.4)),
        100: Published(-1.16, 36.6, (-0.2, 26.7), (28.6, 27.2, 36.5)),
    },
    ("d", "regression"): {
        5: Published(-1.00, 35.6, (-1.5, -2.4), (95.2, 94.7, 94.6)),
        10: Published(-1.00, 34.3, (0.7, -0.9), (95.7, 95.0, 94.9)),
        100: Published(-1.00, 33.4, (2.2, -0.5), (95.7, 95.3, 95.0)),
    },
    ("d", "ipw_ht"): {
        5: Published(-1.00, 68.5, (-2.7, 28.6), (94.7, 94.2, 96.3)),
        10: Published(-1.00, 65.9, (-0.8, 32.7), (94.9, 94.5, 96.7)),
        100: Published(-1.00, 64.0, (-0.2, 34.3), (95.1, 94.5, 97.3)),
    },
    ("d", "aipw"): {
        5: Published(-1.00, 36.5, (-3.9, 7.3), (94.9, 94.4, 95.5)),
        10: Published(-1.00, 34.9, (-1.3, 9.7), (95.4, 94.6, 96.1)),
        100: Published(-1.00, 33.8, (0.1, 10.2), (95.3, 94.9, 96.1)),
    },
    ("d", "matching"): {
        5: Published(-1.00, 39.5, (-4.7, 18.5), (94.6, 94.1, 96.6)),
        10: Published(-1.00, 37.7, (-2.6, 21.4), (95.0, 94.5, 97.1)),
        100: Published(-1.00, 36.5, (-1.5, 22.1), (95.6, 94.8, 97.2)),
    },
}
