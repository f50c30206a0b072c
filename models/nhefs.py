"""Does quitting smoking change weight? NHEFS, as in Hernán and Robins, *Causal Inference: What If*.

The book's confounders, plus three that have missing values. The outcome has some too.
Needs the extra `nhefs`. Run: python models/nhefs.py
"""

import miate

BOOK = (
    "sex + race + C(education) + C(exercise) + C(active) + age + I(age**2) + wt71 + I(wt71**2)"
    " + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)"
)


def model(data):
    return miate.causal_model(
        data,
        outcome="wt82_71",
        treatment="qsmk",
        confounders=f"{BOOK} + hbp + cholesterol + income",
        na_values={"hbp": 2},
        # Income is one of twelve bands, coded 11 to 22.
        families={"income": miate.Rounded(11, 22)},
    )


if __name__ == "__main__":
    fit = model(miate.datasets.nhefs()).fit(random_seed=1)
    print(fit, miate.pool(miate.analyze(fit)), sep="\n\n")
