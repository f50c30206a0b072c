"""Guan and Yang's published figures, from 5,000 runs of 3,000 rows.

From "A unified inference framework for multiple imputation using martingales", Tables 2-5.
"""

#: By scenario and estimator: the mean estimate, and by m the true variance times 10,000.
SCENARIOS = {
    ("a", "regression"): (-1.0, {5: 35.8, 100: 33.8}),
    ("a", "ipw_ht"): (-1.0, {5: 68.0, 100: 64.4}),
    ("a", "aipw"): (-1.0, {5: 36.6, 100: 34.6}),
    ("a", "matching"): (-1.0, {5: 39.1, 100: 36.4}),
    ("b", "regression"): (-1.0, {5: 34.5, 100: 32.9}),
    ("b", "ipw_ht"): (-1.0, {5: 67.5, 100: 64.2}),
    ("b", "aipw"): (-1.0, {5: 35.5, 100: 33.6}),
    ("b", "matching"): (-1.0, {5: 38.0, 100: 35.6}),
    ("c", "regression"): (-1.15, {5: 34.6, 100: 33.2}),
    ("c", "ipw_ht"): (-1.2, {5: 130.1, 100: 126.4}),
    ("c", "aipw"): (-1.15, {5: 36.3, 100: 34.9}),
    ("c", "matching"): (-1.16, {5: 38.7, 100: 36.6}),
    ("d", "regression"): (-1.0, {5: 35.6, 100: 33.4}),
    ("d", "ipw_ht"): (-1.0, {5: 68.5, 100: 64.0}),
    ("d", "aipw"): (-1.0, {5: 36.5, 100: 33.8}),
    ("d", "matching"): (-1.0, {5: 39.5, 100: 36.5}),
}
