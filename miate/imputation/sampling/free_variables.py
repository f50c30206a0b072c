"""The PyMC graph's free variables, which PyMC's own functions look for in a posterior."""

import numpy as np
import xarray as xr

from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint
from miate.imputation.density.parameters import stem

LATENT, LATENT_DIMENSION = "latent_cells", "latent_cell"


def free_variable(factor: Factor) -> tuple[str, str]:
    """The name of the factor's standardised parameters, and that of their dimension."""
    return f"{stem(factor)}_raw", f"{stem(factor)}_index"


def free_names(joint: Joint) -> set[str]:
    return {LATENT, *(free_variable(factor)[0] for factor in joint.factors)}


def with_free_variables(
    joint: Joint, posterior: xr.Dataset, raw: np.ndarray, latent: np.ndarray | None = None
) -> xr.Dataset:
    """Without them, PyMC would draw the parameters afresh from their priors."""
    arrays = {free_variable(factor): raw[..., place] for factor, place in joint.slices.items()}
    if latent is not None:
        arrays[LATENT, LATENT_DIMENSION] = latent
    return posterior.assign(
        {name: (("chain", "draw", dim), values) for (name, dim), values in arrays.items()}
    ).assign_coords({dim: np.arange(values.shape[-1]) for (_, dim), values in arrays.items()})
