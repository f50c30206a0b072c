"""Standard errors on NHANES against the delete-one-cluster jackknife.

Run: python evidence/survey_jackknife.py [FOLDER]. Without one, CDC's two files are downloaded.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import miate
from miate.inference.design_variance import covariance_of_sum
from miate.questions.asking import prepare

ROLES = {
    "outcome": "health",
    "treatment": "high_school",
    "confounders": ["age", "gender", "race", "marital"],
    "families": {"health": miate.Normal()},
}
DESIGN = {"weights": "exam_weight", "strata": "stratum", "cluster": "psu"}
ESTIMATORS = ["regression", "ipw", "ipw_ht", "aipw"]


def effects(data):
    """Each estimator's effect and standard error. Nothing is missing, so nothing is sampled."""
    model, plan = prepare(data, ESTIMATORS, **ROLES, **DESIGN)
    found = plan({})
    primary = [term.primary for term in found.terms]
    covariance = covariance_of_sum(found.influence[primary] / len(model.table), model.table.design)
    return found.estimate[primary], np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    warnings.simplefilter("ignore", miate.MiateWarning)
    data = miate.datasets.nhanes(*sys.argv[1:], design=True)
    (estimate, se), variance = effects(data), 0
    for stratum, psu in data.groupby(["stratum", "psu"]).groups:
        # Every stratum has two clusters, so the one that stays counts double.
        factor = np.where(data.stratum == stratum, 2 * (data.psu != psu), 1)
        variance += (
            effects(data.assign(exam_weight=data.exam_weight * factor))[0] - estimate
        ) ** 2 / 2
    columns = {"estimate": estimate, "se": se, "jackknife": np.sqrt(variance)}
    print(pd.DataFrame(columns, ESTIMATORS).round(4))
