"""Write a release's saved result and study folders: python make_fixtures.py fixtures/VERSION.

Run it with that release installed, under PyMC 6 and then 5, and add the files to SHA256SUMS. The
folder must hold a studies.txt. No file is replaced.
"""

import runpy
import sys
from pathlib import Path

import pymc as pm

import miate

folder = Path(sys.argv[1])
path = folder / f"pymc{pm.__version__.partition('.')[0]}.nc"
if not path.exists():
    result = miate.estimate(
        miate.datasets.simulate("b", 200, 1).round(2),
        outcome="y",
        treatment="a",
        confounders=["x1", "x2"],
        missingness="MNAR",
        estimators=["aipw", "matching"],
        m=10,
        random_seed=1,
    )
    result.save(path)
    result.summary(means=True).to_csv(path.with_suffix(".csv"), index=False)
for name, settings in runpy.run_path(folder / "studies.txt")["STUDIES"].items():
    if not (folder / name).exists():
        miate.study(**settings, repeats=2, folder=folder / name)
