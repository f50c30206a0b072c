"""Write a release's saved results and study folders: python make_fixtures.py fixtures/VERSION.

Run it with that release installed, under PyMC 6 and then 5, and add the files to SHA256SUMS. The
folder must hold a studies.txt that defines RESULTS and STUDIES. No file is replaced.
"""

import runpy
import sys
from pathlib import Path

import pymc as pm

import miate

folder = Path(sys.argv[1])
defined = runpy.run_path(folder / "studies.txt")
for name, settings in defined["RESULTS"].items():
    path = folder / f"{name}_pymc{pm.__version__.partition('.')[0]}.nc"
    if not path.exists():
        result = miate.estimate(**settings, m=10, random_seed=1, progressbar=False)
        result.save(path)
        result.summary(means=True).to_csv(path.with_suffix(".csv"), index=False)
for name, settings in defined["STUDIES"].items():
    if not (folder / name).exists():
        miate.study(**settings, repeats=2, folder=folder / name)
