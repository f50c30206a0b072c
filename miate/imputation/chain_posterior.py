"""Show the causal chain's parameters in a posterior of the flexible model, if "auto" chose that.

A program can then read them whichever way the choice went. Nothing else in miate reads them.
"""

from collections.abc import Collection

import xarray as xr

#: An attribute of the posterior, which lists the variables that came from the chain, one a line.
ADDED = "from_causal_chain"
_ASIDE = "flexible_"


def with_chain(own: xr.Dataset, chain: xr.Dataset, responses: Collection[str]) -> xr.Dataset:
    """`own` with the variables of `chain` that it lacks. Those in `responses` are the chain's in
    any case: its own of that name are put aside, under a prefix."""
    clashing = [name for name in responses if name in own]
    dims = {dim for name in clashing for dim in own[name].dims} - {"chain", "draw"}
    own = own.rename({name: f"{_ASIDE}{name}" for name in [*clashing, *dims]})
    added = {
        str(name): values.assign_coords(chain=own["chain"].values, draw=own["draw"].values)
        for name, values in chain.items()
        if name not in own and own.sizes.keys() & set(values.dims) == {"chain", "draw"}
    }
    return own.assign(added).assign_attrs({ADDED: "\n".join(added)})


def without_chain(posterior: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_chain`."""
    if ADDED not in posterior.attrs:
        return posterior
    added = posterior.attrs[ADDED].splitlines()
    dims = {dim for name in added if name in posterior for dim in posterior[name].dims}
    gone = [*added, *dims - {"chain", "draw"}]
    own = posterior.drop_vars(gone, errors="ignore")
    own.attrs = {key: value for key, value in own.attrs.items() if key != ADDED}
    return own.rename({old: name for name in gone if (old := f"{_ASIDE}{name}") in own})
