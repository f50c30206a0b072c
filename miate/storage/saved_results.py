"""Save a result, and load it again.

Every file ever saved must go on opening. A change to what is written raises `archive.FORMAT`, and
keeps the reading of every earlier format.
"""

import os
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from miate.analyses.plan import Plan
from miate.errors import MiateError
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.families import Family
from miate.imputation.fitted import with_draws
from miate.imputation.sampling.convergence import Convergence
from miate.inference.martingale import Martingale
from miate.inference.pooled import Pooling
from miate.questions.answer import Answer
from miate.seams.estimates import Term
from miate.storage import saved_models
from miate.storage.archive import Archive, reading, writing
from miate.storage.json_values import pack_fields, unpack_named
from miate.storage.saved_draws import read_idata, write_idata
from miate.storage.saved_frames import read_table, write_table
from miate.support.doubts import Doubt

_LABEL_PARTS = ("quantity", "arm", "time", "subgroup", "versus", "brief")
_SQUARE = ("term", "other_term")
_MARTINGALE = {
    "estimate": ("term",),
    "by_table": ("table", "term"),
    **dict.fromkeys(("within", "data", "imputation", "parameter"), _SQUARE),
    **dict.fromkeys(("row_terms", "cell_terms"), ("term", "row")),
}
# A survey lacks it, and so do formats 1 and 2, whose intervals are found as a survey's are.
_UNSHRUNK = "miate/result/unshrunk_terms"


def save(answer: Answer, path: str | os.PathLike[str]) -> None:
    with writing(path) as archive:
        for name, dims in _MARTINGALE.items():
            archive.put(f"miate/result/{name}", dims, getattr(answer.martingale, name))
        unshrunk = answer.martingale.unshrunk_terms
        if unshrunk is not None:
            archive.put(_UNSHRUNK, ("term", "row"), unshrunk)
        # NumPy does not promise the same random numbers in later releases.
        archive.put("miate/result/bootstrap", ("replicate", "term"), answer.replicates)
        terms = tuple(field.name for field in fields(Term))
        pooling = ("level", "variance", "weights", "replicates", "seed")
        archive.put_manifest(
            {
                "description": answer.description,
                "doubts": answer.doubts,
                "terms": [pack_fields(term, terms) for term in answer.terms],
                "pooling": pack_fields(answer.pooling, pooling),
                "question": answer.plan and saved_models.describe_analysis(answer.plan.analysis),
                "model": saved_models.describe_model(answer.fit.model),
                "has_unshrunk_terms": unshrunk is not None,
                "fit": _write_fit(archive, answer.fit),
                "table": write_table(archive, answer.fit.model.table),
            }
        )


def load(path: str | os.PathLike[str], families: Iterable[Family | type[Family]]) -> Answer:
    offered: list[Any] = list(families) if isinstance(families, Iterable) else [families]
    for given in offered:
        if not issubclass(given if isinstance(given, type) else type(given), Family):
            raise MiateError(f"families= takes subclasses of miate.Family, not {given!r}.")
    with reading(path) as archive:
        manifest = archive.manifest()
        table = read_table(archive, manifest["table"])
        model = saved_models.build_model(manifest["model"], table, offered)
        arrays = {name: archive.get(f"miate/result/{name}") for name in _MARTINGALE}
        unshrunk = archive.get(_UNSHRUNK) if manifest.get("has_unshrunk_terms") else None
        plan = saved_models.build_plan(manifest["question"], model)
        fit = _read_fit(archive, manifest["fit"], model)
        answer = Answer(
            _read_terms(manifest["terms"], plan),
            Martingale(**arrays, design=table.design, unshrunk_terms=unshrunk),
            Pooling(**unpack_named(manifest["pooling"])),
            plan and plan.trained_on(fit.tables, fit.random_seed),
            manifest["description"],
            tuple(map(_read_doubt, manifest.get("doubts") or manifest.get("warnings", ()))),
            fit,
            archive.versions(),
        )
        vars(answer)["replicates"] = archive.get("miate/result/bootstrap")
    return answer


def _read_terms(specs: list[dict[str, Any]], plan: Plan | None) -> tuple[Term, ...]:
    """Formats 1 and 2 lack what a term's label is made from, so the plan's own terms supply it."""
    planned = {(term.estimator, term.term): term for term in plan.terms} if plan else {}
    terms = []
    for saved in map(unpack_named, specs):
        own = planned.get((saved["estimator"], saved["term"]))
        terms.append(Term(**{k: getattr(own, k) for k in _LABEL_PARTS if own} | saved))
    return tuple(terms)


def _read_doubt(saved: Any) -> Doubt:
    """Formats 1 and 2 have a doubt's text alone, or with its gravity."""
    if not isinstance(saved, str) and len(saved) > 2:
        doubt = Doubt(*saved)
        return doubt._replace(columns=tuple(doubt.columns))
    text, *gravity = [saved] if isinstance(saved, str) else saved
    if "data barely determine the imputation model" in text:  # the one that a check looks for
        return Doubt("flat_parameter", text, advice=text.rpartition(". ")[2])
    return Doubt("saved", text, *gravity)


def _write_fit(archive: Archive, fit: Fitted) -> dict[str, Any]:
    return {
        "seed": fit.random_seed,
        "convergence": pack_fields(fit.convergence, ("rhat", "ess", "divergences", "draws")),
        "doubts": {"model": fit.model.doubts, "sampling": fit.doubts},
        "expanded_rows": fit.expanded_rows,
        "idata": write_idata(archive, fit.idata),
    }


def _read_fit(archive: Archive, spec: dict[str, Any], model: DeclaredModel) -> Fitted:
    idata, convergence = read_idata(archive, spec["idata"]), unpack_named(spec["convergence"])
    fit = with_draws(model, idata, spec["seed"], Convergence(**convergence))
    fit.expanded_rows = spec.get("expanded_rows", 0)  # Formats 1 and 2 have no such entry.
    if doubts := spec.get("doubts"):  # Format 1 has no such entry.
        model.doubts = tuple(map(_read_doubt, doubts["model"]))
        fit.doubts = tuple(map(_read_doubt, doubts["sampling"]))
    return fit
