"""Write a release's saved results and study folders. pin.py calls this.

The folder must hold a studies.txt that defines RESULTS and STUDIES. A result is given by the
arguments of `miate.estimate`, or by a function that takes `SETTINGS`. No file is replaced.
"""

import runpy
import shutil
import tempfile
from functools import partial
from pathlib import Path

import pymc as pm

import miate

SETTINGS = {"m": 10, "random_seed": 1, "progressbar": False}
PYMC = f"pymc{pm.__version__.partition('.')[0]}"


def make_fixtures(folder):
    defined = runpy.run_path(folder / "studies.txt")
    for name, given in defined["RESULTS"].items():
        if not (path := folder / f"{name}_{PYMC}.nc").exists():
            call = given if callable(given) else partial(miate.estimate, **given)
            result = call(**SETTINGS)
            result.summary(means=True).to_csv(path.with_suffix(".csv"), index=False)
            result.save(path)
    for name, settings in defined["STUDIES"].items():
        if not (folder / name).exists():
            # Elsewhere at first, so that a study that fails leaves no folder to be pinned.
            with tempfile.TemporaryDirectory() as draft:
                study = miate.study(**settings, repeats=2, folder=Path(draft, name))
                assert study.failures.empty, study.failures
                shutil.move(Path(draft, name), folder)
