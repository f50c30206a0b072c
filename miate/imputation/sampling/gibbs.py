"""NUTS with a Gibbs step beside it, for rows with too many discrete cells to sum out."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Op

from miate.imputation.cells.components import CONTINUOUS
from miate.imputation.cells.drawing import GibbsSampler
from miate.imputation.sampling.graph import gibbs_cells, latent_positions, sampled_components
from miate.imputation.sampling.integration import Integration
from miate.imputation.sampling.nuts import Draws, Enough, Settings, lengths
from miate.imputation.sampling.target import Target
from miate.progress import Progress

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "model_logp": "lp",
    "depth": "tree_depth",
    "tree_size": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class _Chain(Op):
    """The target given the present discrete cells, as an operation that PyMC's NUTS can call.

    nutpie keeps the last gradient between draws, so nothing may change beside it.
    """

    def __init__(self, target: Target, integration: Integration) -> None:
        crowded = integration.mode.crowded
        self._target, self._cells = target, GibbsSampler(crowded)
        self._in_gibbs = gibbs_cells(crowded)
        self._atoms = np.array([len(hidden.support.atoms) for hidden in crowded.columns])
        self._has_z = np.arange(crowded.width) < crowded.dimension[:, None]
        first = latent_positions(sampled_components(integration))[0][-len(crowded) :]
        self._z_at = target.size + (first[:, None] + np.arange(crowded.width))[self._has_z]
        self.choices = np.empty(0, dtype=np.int64)

    def update(self, position: np.ndarray, rng: np.random.Generator) -> None:
        self._cells.z[self._has_z] = position[self._z_at]
        self._cells.update_choices(self._target.parameters(position), rng)
        choice = self._cells.choice
        self.choices = np.where(choice == CONTINUOUS, self._atoms, choice)[self._in_gibbs]

    def make_node(self, position: Any) -> Apply:
        return Apply(self, [position], [pt.dscalar(), position.type()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    L_op = pullback  # its name in PyTensor 2

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        logp, outputs[1][0] = self._target(inputs[0], self.choices)
        outputs[0][0] = np.array(logp)


def run_with_gibbs(
    target: Target,
    integration: Integration,
    settings: Settings,
    enough: Enough,
    rng: np.random.Generator,
    progress: Progress,
) -> Draws:
    chains = [
        _draws(target, integration, settings, r, progress) for r in rng.spawn(settings.chains)
    ]
    records: list[list[dict[str, Any]]] = [[] for _ in chains]

    def collected(name: str) -> np.ndarray:
        return np.array([[record[name] for record in own] for own in records])

    for length in lengths(settings, progress):
        for chain, own in zip(chains, records, strict=True):
            own += islice(chain, length - len(own))
        if enough(collected("raw")):
            break
    statistics = {ours: collected(theirs) for theirs, ours in _STATISTICS.items()}
    return Draws(collected("raw"), statistics, "PyMC NUTS with Gibbs")


def _draws(
    target: Target,
    integration: Integration,
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[dict[str, Any]]:
    """One chain's draws after tuning, each with its statistics."""
    chain = _Chain(target, integration)
    for _ in range(5):
        chain.update(np.zeros(target.dimension), rng)
    point = {"position": target.start(rng, chain.choices)}
    step = _nuts(chain, point, settings.target_accept, rng)
    for draw in count(-settings.tune):
        if draw == 0:
            step.stop_tuning()
        chain.update(point["position"], rng)
        point, (statistics,) = step.step(point)
        progress.advance()
        if draw >= 0:
            yield statistics | {"raw": target.parameters(point["position"])}


def _nuts(
    chain: _Chain, point: dict[str, np.ndarray], target_accept: float, rng: np.random.Generator
) -> Any:
    size = len(point["position"])
    with pm.Model(model=None):
        position = pm.Flat("position", shape=size)
        pm.Potential("target", chain(position)[0])
        return pm.NUTS(
            scaling=np.ones(size),
            target_accept=target_accept,
            rng=rng,
            initial_point=point,
            compile_kwargs={"mode": Mode(linker="py", optimizer="fast_compile")},
        )
