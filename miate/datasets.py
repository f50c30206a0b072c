"""Example data: the paper's simulated scenarios, NHEFS and NHANES."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

from miate.errors import MiateError, require_choice, require_count
from miate.reading.files import read
from miate.support.cache_files import read_cached, write_cached
from miate.support.extras import require
from miate.support.guest import guest

__all__ = ["nhanes", "nhefs", "simulate"]

_NHANES_URL = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public/2015/DataFiles/"
_NHANES_VARIABLES = {
    "DEMO_I": ["SEQN", "DMDEDUC2", "DMDMARTL", "RIDAGEYR", "RIAGENDR", "RIDRETH1", "INDFMPIR"],
    "HSQ_I": ["SEQN", "HSD010"],
}
_NHANES_DESIGN = {"exam_weight": "WTMEC2YR", "stratum": "SDMVSTRA", "psu": "SDMVPSU"}
_GENDERS = ("male", "female")
_RACES = ("mexican_american", "other_hispanic", "white", "black", "other")
_MARITAL = ("married", "widowed", "divorced", "separated", "never_married", "partner")

# Columns whose numbers only name groups. Several have a code of their own for "unknown".
_NHEFS_CATEGORIES = (
    *("sex", "race", "education", "exercise", "active", "marital", "birthplace"),
    *("alcoholfreq", "alcoholtype", "alcoholpy", "hbp", "hbpmed", "diabetes", "pica"),
    *("boweltrouble", "birthcontrol"),
)


# Study folders hold a fingerprint of this source, its docstring too. An edit stops them resuming.
def simulate(
    scenario: str,
    n: int = 3000,
    random_seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    *,
    complete: bool = False,
) -> pd.DataFrame:
    """Draw outcome `y`, treatment `a` and confounders `x1`, `x2`. The true average effect is -1.

    Scenarios "a" to "d" are those of Guan and Yang:

    - "a": `x2` is missing at random, depending on `a`, `x1` and `y`.
    - "b" and "c": `x2` is missing depending on itself. The paper analyses "c" as if at random.
    - "d": `x2` is missing depending on itself, and `y` depending on `a`, `x1` and `x2`.
    - "e": `x2` and most of `y` are missing at random, depending on `x1`.

    With `complete=True`, the same seed gives the same rows with no cell missing.
    """
    require_choice("scenario", scenario, "abcde")
    require_count("n", n)
    try:
        rng = np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise MiateError(
            f"random_seed={random_seed!r} must be a whole number from 0 up, or a NumPy Generator."
        ) from error
    x1, other, noise = rng.standard_normal((3, n))
    x2 = 0.2 * x1 + np.sqrt(1 - 0.2**2) * other
    a = (rng.random(n) < ndtr(-0.2 + 0.3 * x1 + 0.4 * x2)).astype(np.int64)
    y = np.where(a == 1, 1 + 2 * x1 + x2, 2 + 3 * x1 + 2 * x2) + noise
    probits_of_being_observed = {
        "a": {"x2": -0.1 + 0.1 * a + 0.5 * x1 + 0.2 * y},
        "b": {"x2": 0.2 + x2},
        "c": {"x2": 0.2 + x2},
        "d": {"x2": 0.8 + x2, "y": 1 + 0.2 * a + 0.5 * x1 + 0.5 * x2},
        "e": {"x2": 0.5 + 0.3 * x1, "y": -0.8 + 0.4 * x1},
    }[scenario]
    columns = {"y": y, "a": a, "x1": x1, "x2": x2}
    for name, probit in probits_of_being_observed.items():
        observed = rng.random(n) < ndtr(probit)
        columns[name] = np.where(observed | complete, columns[name], np.nan)
    return pd.DataFrame(columns)


@guest
def nhefs() -> pd.DataFrame:
    """The 1,629 smokers of the NHEFS study, as used in Hernán and Robins, *What If*.

    `qsmk` is 1 for those who quit, and `wt82_71` is the weight gained in kg. Columns that name
    groups are categories of the codebook's numbers. Needs the extra `miate[nhefs]`, which
    installs the package causaldata.
    """
    frame = require("causaldata.nhefs", "nhefs", "The NHEFS data").load_pandas().data.astype(float)
    whole = [name for name in frame if (frame[name] % 1 == 0).all()]
    frame = frame.astype(dict.fromkeys(whole, "int64"))
    for name in _NHEFS_CATEGORIES:
        levels = np.unique(frame[name].dropna()).astype(np.int64)
        frame[name] = pd.Categorical(frame[name], levels)
    return frame


@guest
def nhanes(folder: str | os.PathLike[str] | None = None, *, design: bool = False) -> pd.DataFrame:
    """4,962 adults of NHANES 2015-2016 (CDC/NCHS), for the effect of education on health.

    `health` runs from 1 (excellent) to 5 (poor), `high_school` is the treatment, and
    `poverty_ratio`, capped at 5, is incomplete. CDC's files DEMO_I and HSQ_I are read from
    `folder`, as .xpt or .csv. Without a folder they are downloaded once, into your cache or
    into `MIATE_DATA_DIR` if that is set. The data are in the public domain.

    With `design`, the columns `exam_weight`, `stratum` and `psu` are added, for `weights=`,
    `strata=` and `cluster=`. Every cluster of the survey has some of these adults.
    """
    require_choice("design", design, (True, False))
    added = _NHANES_DESIGN if design else {}
    demographics = _nhanes_file("DEMO_I", folder, *added.values())
    people = demographics.merge(_nhanes_file("HSQ_I", folder), on="SEQN")
    people = people[
        people["DMDEDUC2"].between(1, 5)
        & people["HSD010"].between(1, 5)
        & people["DMDMARTL"].between(1, 6)
    ].reset_index(drop=True)
    frame = pd.DataFrame(
        {
            "seqn": people["SEQN"].astype("int64"),
            "health": people["HSD010"].astype("int64"),
            "high_school": (people["DMDEDUC2"] >= 3).astype("int64"),
            "age": people["RIDAGEYR"].astype("int64"),
            "gender": people["RIAGENDR"].map(dict(enumerate(_GENDERS, 1))),
            "race": people["RIDRETH1"].map(dict(enumerate(_RACES, 1))),
            "marital": people["DMDMARTL"].map(dict(enumerate(_MARITAL, 1))),
            # CDC gives two decimals; this removes the noise of the transport format's floats.
            "poverty_ratio": people["INDFMPIR"].round(2),
        }
    )
    frame = frame.assign(**{name: people[variable] for name, variable in added.items()})
    return frame.astype({"stratum": "int64", "psu": "int64"}) if design else frame


def _nhanes_file(stem: str, folder: str | os.PathLike[str] | None, *more: str) -> pd.DataFrame:
    path = _download(f"{stem}.xpt") if folder is None else _find(stem, Path(folder).expanduser())
    frame = pd.read_sas(path) if path.suffix.lower() == ".xpt" else read(path)
    wanted = [*_NHANES_VARIABLES[stem], *more]
    absent = [name for name in wanted if name not in frame]
    if absent:
        raise MiateError(f"{path} lacks {', '.join(absent)}, so it is not NHANES's {stem}.")
    return frame[wanted]


def _find(stem: str, folder: Path) -> Path:
    files = {path.name.upper(): path for path in folder.glob("*")}
    path = files.get(f"{stem}.XPT") or files.get(f"{stem}.CSV")
    if path is None:
        raise MiateError(
            f"There is no {stem}.xpt or {stem}.csv in {folder}. CDC serves it at "
            f"{_NHANES_URL}{stem}.xpt"
        )
    return path


def _download(name: str) -> Path:
    import pooch  # slow to import, and needed only here

    cache = Path(os.environ.get("MIATE_DATA_DIR") or pooch.os_cache("miate")).expanduser()
    url = _NHANES_URL + name
    advice = "Fetch DEMO_I.xpt and HSQ_I.xpt yourself, and pass their folder to nhanes()."

    def fetch(url: str, output: str, fetcher: object) -> None:
        pooch.HTTPDownloader(timeout=60)(url, output, fetcher)
        # A moved file is answered with a web page, which must not stay in the cache.
        if not Path(output).read_bytes().startswith(b"HEADER RECORD"):
            raise MiateError(f"{url} is not a SAS transport file. {advice}")

    path, seal = cache / name, cache / f"{name}.sha256"
    try:
        # Without a record of what was fetched, a file that was cut short could pass for whole.
        if path.exists() and read_cached(seal) not in (None, pooch.file_hash(path).encode()):
            path.unlink()
        pooch.retrieve(url, None, fname=name, path=cache, downloader=fetch)
        write_cached(seal, pooch.file_hash(path).encode())
        return path
    except OSError as error:
        raise MiateError(f"Could not download {url}: {error}. {advice}") from error
