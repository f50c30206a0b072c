"""The names, dimensions and units in which a user sees the parameters."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from miate.errors import MiateError
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint
from miate.imputation.families import traits


def stem(factor: Factor) -> str:
    """The factor's name, without the signs that PyMC and NetCDF reserve."""
    return "".join("_" if sign in "/:" or not sign.isprintable() else sign for sign in factor.name)


def coords(factor: Factor) -> dict[str, list[str]]:
    """The dimensions of the factor's coefficients, in order."""
    name, found = stem(factor), {}
    if factor.by is not None:
        found[f"{name}_by"] = [f"{factor.by.name}={factor.by.show(g)}" for g in factor.groups]
    if factor.predictors > 1:
        found[f"{name}_predictor"] = list(traits.predictors(factor.family))
    return found | {f"{name}_term": list(factor.terms)}


def vector_coords(factor: Factor) -> dict[str, list[str]]:
    """By parameter, the labels of each that is a vector. An empty one is left out."""
    return {name: labels for name, labels in factor.vectors.items() if labels}


def all_coords(factor: Factor) -> dict[str, list[str]]:
    vectors = vector_coords(factor).items()
    return coords(factor) | {f"{stem(factor)}_{name}_term": labels for name, labels in vectors}


def variable_names(factor: Factor) -> list[str]:
    return [
        f"{stem(factor)}_{name}"
        for name in ("coef", *factor.family.parameters, *vector_coords(factor))
    ]


def named(factor: Factor, raw: Any, xp: Any = np) -> Iterator[tuple[str, tuple[str, ...], Any]]:
    """Each variable's name, dimensions and value in the user's units."""
    coefficients, parameters = factor.to_user(raw, xp)
    dims, grouped = tuple(coords(factor)), factor.by is not None
    group = slice(None) if grouped else 0
    predictor = slice(None) if factor.predictors > 1 else 0
    yield f"{stem(factor)}_coef", dims, coefficients[..., group, predictor, :]
    for key, values in zip([*factor.family.parameters, *factor.vectors], parameters, strict=True):
        name = f"{stem(factor)}_{key}"
        if key not in factor.vectors:
            yield name, dims[:grouped], values[..., group]
        elif factor.vectors[key]:
            yield name, (f"{name}_term",), values[..., 0, :]


def require_distinct_names(factors: Sequence[Factor]) -> None:
    owners: dict[str, Factor] = {}
    for factor in factors:
        for name in variable_names(factor):
            if owners.setdefault(name, factor) is not factor:
                raise MiateError(
                    f"The models of {owners[name].column.name!r} and {factor.column.name!r} would "
                    f"both have a variable named {name!r}. Rename one of the columns."
                )


def to_posterior(joint: Joint, raw: np.ndarray) -> xr.Dataset:
    """Draws (chain, draw, parameter) of the standardised vector, as a labelled posterior."""
    labels: dict[str, Any] = {"chain": np.arange(raw.shape[0]), "draw": np.arange(raw.shape[1])}
    variables = {}
    for factor in joint.factors:
        labels |= all_coords(factor)
        for name, dims, values in named(factor, raw[..., joint.slices[factor]]):
            variables[name] = (("chain", "draw", *dims), values)
        for name, values in factor.summaries(raw[..., joint.slices[factor]]).items():
            variables.setdefault(f"{stem(factor)}_{name}", (("chain", "draw"), values))
    return xr.Dataset(variables, labels)


def from_posterior(joint: Joint, posterior: xr.Dataset) -> np.ndarray:
    """The inverse of `to_posterior`."""
    parts = []
    for factor in joint.factors:
        dims, arrays = coords(factor), {}
        for name in variable_names(factor):
            if name not in posterior:
                raise MiateError(
                    f"The posterior has no variable {name!r}. Sample this model's pymc_model, and "
                    "keep its deterministic variables."
                )
            arrays[name.removeprefix(f"{stem(factor)}_")] = posterior[name].transpose(
                "chain", "draw", ...
            )
        for dim, expected in all_coords(factor).items():
            if dim not in posterior.coords or list(posterior[dim].values) != expected:
                raise MiateError(
                    f"The posterior's {dim!r} is not {expected}, so it comes from another model. "
                    "Sample this model's pymc_model."
                )
        lead = (*arrays["coef"].shape[:2], len(factor.groups))
        coefficients = arrays["coef"].transpose(..., *dims).values
        parameters = [arrays[key].values.reshape(lead) for key in factor.family.parameters] + [
            arrays[key].values.reshape(*lead, -1) if labels else np.empty((*lead, 0))
            for key, labels in factor.vectors.items()
        ]
        parts.append(
            factor.from_user(coefficients.reshape(*lead, factor.predictors, -1), parameters)
        )
    raw = np.concatenate(parts, axis=-1)
    if not np.isfinite(raw).all():
        raise MiateError("The posterior has values that are not finite. Sample again.")
    return raw
