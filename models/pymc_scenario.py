"""Guan and Yang's scenarios (a) and (b) in plain PyMC. The true effect is -1.

Run: python models/pymc_scenario.py [a|b]
"""

import sys

import pymc as pm

import miate

analysis = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"], "link": "probit"}


def model(data, at_random=True):
    x1, arm = data.x1.to_numpy(), data.a.to_numpy()
    with pm.Model() as joint:
        b, spread = pm.Normal("b", 0, 5, shape=2), pm.HalfNormal("spread", 3)
        x2 = pm.Normal("x2", b[0] + b[1] * x1, spread, observed=data.x2)

        c = pm.Normal("c", 0, 5, shape=3)
        pm.Bernoulli("a", pm.math.invprobit(c[0] + c[1] * x1 + c[2] * x2), observed=arm)

        d, sigma = pm.Normal("d", 0, 5, shape=(3, 2)), pm.HalfNormal("sigma", 3, shape=2)
        pm.Normal("y", d[0, arm] + d[1, arm] * x1 + d[2, arm] * x2, sigma[arm], observed=data.y)

        if not at_random:
            g = pm.Normal("g", 0, 5, shape=4)
            chance = pm.math.invprobit(g[0] + g[1] * x1 + g[2] * x2 + g[3] * arm)
            pm.Bernoulli("x2_seen", chance, observed=data.x2.notna())
    return miate.JointModel.from_pymc(joint, data)


if __name__ == "__main__":
    scenario = sys.argv[1] if sys.argv[1:] else "a"
    data = miate.datasets.simulate(scenario, random_seed=1)
    fit = model(data, at_random=scenario == "a").fit(random_seed=1)
    print(fit, miate.pool(miate.analyze(fit, **analysis)), sep="\n\n")
