"""A PyMC model as a function of one vector, with a term for each element of each variable."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pymc.util import UNSET
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs

from miate.errors import MiateError
from miate.imputation.backend.function import Function
from miate.imputation.backend.stable import stabilised
from miate.imputation.families.base import Tensor
from miate.imputation.own.terms import Compiled, compiled, prepared
from miate.support.guest import ONE_AT_A_TIME

Shapes = dict[str, tuple[int, ...]]


def end_to_end(shapes: Shapes) -> dict[str, slice]:
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())]).tolist()
    return dict(zip(shapes, map(slice, ends, ends[1:]), strict=True))


class FlatModel:
    """A *point* has every free variable on its unconstrained scale, and `places` says where.

    `term_places` does so for the terms of the log-density. `pm.Data` is read once, here.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model, self.free = model, {rv.name: rv for rv in model.free_RVs}
        self.factors = {
            v.name: v for v in (*model.free_RVs, *model.observed_RVs, *model.potentials)
        }
        start = dict(zip(self.free, _initial_values(model), strict=True))
        self._values = {name: model.rvs_to_values[rv] for name, rv in self.free.items()}
        self.shapes = {name: np.shape(values) for name, values in start.items()}
        self.places = end_to_end(self.shapes)
        self.start = np.concatenate(list(start.values()), axis=None, dtype=float)
        self.inputs = {
            name: pt.tensor(name, dtype="float64", shape=(place.stop - place.start,))
            for name, place in self.places.items()
        }
        self.discrete = [name for name, rv in self.free.items() if rv.dtype[0] != "f"]
        self.is_continuous = ~self.mask(self.discrete)

        logps, named = model.logp(sum=False), [*self.free.values(), *model.deterministics]
        self.data = _read_data(logps + named, dict(zip(self.factors, logps, strict=True)))
        logps = self._of_inputs(logps)
        self.term_shapes = dict(
            zip(self.factors, map(np.shape, self._at_start(logps)), strict=True)
        )
        self.term_places = end_to_end(self.term_shapes)
        self.term_count = max(place.stop for place in self.term_places.values())
        inputs = list(self.inputs.values())
        logps = [stabilised(v.ravel().astype("float64"), inputs) for v in self.prepared(logps)]
        #: By variable: its terms, as a vector.
        self.terms = dict(zip(self.factors, logps, strict=True))
        #: The free variables on their own scale, the deterministics, and the observed values.
        self.named = self._named(named, model.replace_rvs_by_values(named))
        self.named |= self._named(
            model.observed_RVs, [model.rvs_to_values[rv] for rv in model.observed_RVs]
        )
        #: The number of values, from 0 up, of a binary or categorical variable. Others have 0.
        self.levels = {name: self._levels(rv) for name, rv in self.free.items()}
        self.at_start = dict(zip(self.named, self._at_start([*self.named.values()]), strict=True))

    def _named(self, variables: Sequence[Tensor], graphs: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip([v.name for v in variables], self._of_inputs(graphs), strict=True))

    def _of_inputs(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        new = {
            value: self.inputs[name].reshape(self.shapes[name]).astype(value.dtype)
            for name, value in self._values.items()
        }
        return self._with_data(graphs, new)

    def _with_data(self, graphs: Sequence[Tensor], new: dict[Tensor, Tensor]) -> list[Tensor]:
        data = {shared: pt.constant(values) for shared, values in self.data.items()}
        return clone_replace(list(graphs), new | data, rebuild_strict=False)

    def _at_start(self, graphs: Sequence[Tensor]) -> list[np.ndarray]:
        return self.function(graphs)(self.start)

    def prepared(self, logps: Sequence[Tensor]) -> list[Tensor]:
        return prepared(logps, list(self.inputs.values()), self.parts(self.start))

    def parts(self, point: np.ndarray) -> list[np.ndarray]:
        return [point[place] for place in self.places.values()]

    def mask(self, names: Sequence[str]) -> np.ndarray:
        """Which elements of a point belong to these variables."""
        sizes = list(map(len, self.parts(self.start)))
        return np.repeat([name in names for name in self.places], sizes)

    def function(self, graphs: Sequence[Tensor]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """These graphs at a point, by NumPy."""
        function = Function(list(self.inputs.values()), graphs)
        return lambda point: list(map(np.asarray, function(*self.parts(point))))

    def reads(self, graph: Tensor) -> set[str]:
        """The free variables that a graph of `inputs` is made of."""
        found = set(ancestors([graph]))
        return {name for name, variable in self.inputs.items() if variable in found}

    def _levels(self, rv: Tensor) -> int:
        if isinstance(rv.owner.op, pm.Categorical):
            chances = self._of_inputs(self.model.replace_rvs_by_values(rv.owner.inputs[-1:]))
            return self._at_start(chances)[0].shape[-1]
        return 2 * isinstance(rv.owner.op, pm.Bernoulli)

    def transforms(self, name: str) -> tuple[Any, Any]:
        """The variable's transform, and the one that PyMC would have given it."""
        rv, plain = self.free[name], pm.Model(model=None)
        plain.create_value_var(rv, default_transform=UNSET, transform=UNSET)
        return self.model.rvs_to_transforms[rv], plain.rvs_to_transforms[rv]

    def may_be_confined(self, name: str) -> bool:
        """Whether its transform may keep it to a part of its distribution."""
        own, usual = self.transforms(name)
        return own is not None and own is not usual

    def stepped(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A point that differs from this one in every element."""
        other = point + np.where(self.is_continuous, rng.uniform(0.05, 0.15, len(point)), 1)
        for name in filter(self.levels.get, self.levels):
            other[self.places[name]] %= self.levels[name]
        return other

    def compile(
        self, free: Sequence[str], outputs: Sequence[Tensor], *weights: Tensor
    ) -> Callable[[], Compiled]:
        """As a function of the variables `free`, end to end in one vector, and of any `weights`."""
        places = end_to_end({name: self.shapes[name] for name in free})
        example = self.start[self.mask(free)]
        vector = pt.tensor(dtype="float64", shape=example.shape)
        new = {self.inputs[name]: vector[place] for name, place in places.items()}
        outputs = clone_replace(list(outputs), new, rebuild_strict=False)
        examples = [example, *(np.ones(weight.type.shape) for weight in weights)]
        return compiled([vector, *weights], outputs, examples)

    def gradient(self, total: Tensor) -> Tensor:
        """With respect to the continuous variables."""
        continuous = [v for name, v in self.inputs.items() if name not in self.discrete]
        return pt.concatenate(pt.grad(total, continuous, disconnected_inputs="ignore"))

    @cached_property
    def _weighted(self) -> Callable[[], Compiled]:
        weights = pt.tensor(dtype="float64", shape=(self.term_count,))
        with ONE_AT_A_TIME:
            total = sum((weights[self.term_places[k]] * t).sum() for k, t in self.terms.items())
            outputs = [pt.concatenate(list(self.terms.values())), self.gradient(total)]
            return self.compile(list(self.free), outputs, weights)

    def evaluator(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """For one thread. Of a point and weights: the terms, and their weighted sum's gradient."""
        function, at = self._weighted(), np.flatnonzero(self.is_continuous)

        def evaluate(point: np.ndarray, weights: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
            terms, slopes = function(point, np.broadcast_to(weights, self.term_count))
            gradient = np.zeros(len(point))
            gradient[at] = slopes
            return terms.copy(), gradient

        return evaluate

    def near_start(self, rng: np.random.Generator, reach: float) -> np.ndarray:
        """A random point at which every term is finite."""
        evaluate, step = self.evaluator(), rng.uniform(-reach, reach, len(self.start))
        for shrink in (*0.25 ** np.arange(12), 0):
            point = self.start + shrink * step * self.is_continuous
            terms, gradient = evaluate(point)
            if np.isfinite(terms).all() and np.isfinite(gradient).all():
                return point
        at = [k for k, place in self.term_places.items() if not np.isfinite(terms[place]).all()]
        raise MiateError(
            f"The density of {at[0]!r} is not finite where sampling starts. Check its distribution "
            "against its values, and that no covariate has gaps; model.debug() shows the values."
            if at
            else "The model's gradient is not finite where sampling starts. Set initval= elsewhere."
        )

    def points(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """(draw, element), from each free variable's draws on its own scale."""
        model, graphs = self.model, []
        own = {rv: pt.tensor(dtype="float64", shape=rv.type.shape) for rv in self.free.values()}
        for rv in own:
            transform = model.rvs_to_transforms[rv]
            graphs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        new = {rv: stand_in.astype(rv.dtype) for rv, stand_in in own.items()}
        new |= {rv: pt.constant(self.at_start[rv.name]) for rv in model.observed_RVs}
        function = Function(list(own.values()), self._with_data(graphs, new))
        points = np.empty((len(next(iter(draws.values()))), len(self.start)))
        for k, point in enumerate(points):
            values = function(*(draws[name][k] for name in self.free))
            np.concatenate(values, axis=None, out=point)
        return points

    def __getstate__(self) -> dict[str, Any]:
        # Machine code has an address in this process only.
        return {name: value for name, value in vars(self).items() if name != "_weighted"}


def _initial_values(model: pm.Model) -> list[np.ndarray]:
    """As `model.initial_point()`, which for some distributions would call a C compiler."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    # Without the rewrite, a variable would be drawn only for its shape.
    graphs = rewrite_graph(replace_rng_nodes(graphs), include=("ShapeOpt", "canonicalize"))
    reseed_rngs(find_rng_nodes(graphs), 0)
    return list(Function([], graphs)())


def _read_data(graphs: Sequence[Tensor], logps: Mapping[str, Tensor]) -> dict[Tensor, np.ndarray]:
    for name, logp in logps.items():
        if any(type(v.type).__name__ == "RandomGeneratorType" for v in graph_inputs([logp])):
            raise MiateError(
                f"The density of {name!r} is random, as with a Minibatch or a Simulator, so a row "
                "has no score. Give it all its data, and a distribution with a density."
            )
    shared = (v for v in graph_inputs(graphs) if isinstance(v, SharedVariable))
    return {v: v.get_value() for v in shared if isinstance(v.type, pt.TensorType)}
