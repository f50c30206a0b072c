"""Guan and Yang's application: finishing high school and self-rated health, NHANES 2015-2016.

Health runs from 1 (excellent) to 5 (poor). The poverty ratio is capped at 5; a tenth is missing.
The paper's MNAR model imputes implausible ratios, and warns; see notebooks/nhanes.ipynb.
Run: python models/nhanes.py [MAR|MNAR] [FOLDER]. Without a folder, CDC's two files are downloaded.
"""

import sys

import pandas as pd

import miate

analysis = {"estimators": ["regression", "ipw_ht", "aipw", miate.Matching(distance="propensity")]}


def model(data, missingness="MAR"):
    coarse = data.assign(
        age=pd.cut(data.age, [0, 39, 59, 120], labels=["20-39", "40-59", "60+"]),
        white=data.race == "white",
        married=data.marital == "married",
    )
    return miate.causal_model(
        coarse,
        outcome="health",
        treatment="high_school",
        confounders=["age", "gender", "white", "married", "poverty_ratio"],
        families={
            "poverty_ratio": miate.Censored(0, 5, latent=True),
            "health": miate.Rounded(1, 5),
        },
        link="probit",
        missingness=missingness,
    )


if __name__ == "__main__":
    data = miate.datasets.nhanes(*sys.argv[2:])
    fit = model(data, *sys.argv[1:2]).fit(random_seed=1)
    print(miate.pool(miate.analyze(fit, **analysis)))
    imputed = pd.concat(t.poverty_ratio[data.poverty_ratio.isna()] for t in fit.completed(20))
    print(f"Mean poverty ratio: {data.poverty_ratio.mean():.2f} seen, {imputed.mean():.2f} imputed")
