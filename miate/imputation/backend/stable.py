"""Rewrite a density that was written elsewhere, so that it and its derivatives survive the tails.

PyMC's densities are written for PyTensor to rewrite: the skew normal's has log(1 + erf(x)). The
built-in families are stable as written, and do without this.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from miate.imputation.backend.program import elementwise_kind


def stabilised(logp: Variable, given: Sequence[Any]) -> Any:
    """`logp`, rewritten as far back as the variables `given`."""
    stand_ins = [variable.type() for variable in given]
    logp = clone_replace(logp, dict(zip(given, stand_ins, strict=True)))
    # PyTensor's own form of log(erfc(x)) has no second derivative from x = 19.
    logp = rewrite_graph(logp, include=("canonicalize", "stabilize"), exclude=("local_log_erfc",))
    new: dict[Variable, Any] = dict(zip(stand_ins, given, strict=True))
    for node in toposort([logp]):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        kind = elementwise_kind(node.outputs[0])
        if kind == "Log" and elementwise_kind(inputs[0]) == "Erfc":
            outputs = [_log_erfc(inputs[0].owner.inputs[0])]
        elif kind == "Switch":
            outputs = [_guarded_switch(given, *inputs)]
        else:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        new.update(zip(node.outputs, outputs, strict=True))
    return new.get(logp, logp)


def _log_erfc(x: Any) -> Any:
    right, left = pt.switch(x > 0, x, 0), pt.switch(x > 0, 0, x)
    return pt.log(pt.erfcx(right)) - pt.sqr(right) + pt.log(pt.erfc(left))


def _guarded_switch(blockers: Sequence[Any], test: Any, then: Any, otherwise: Any) -> Any:
    """A switch whose idle branch adds nothing to a derivative, where it might add 0 * inf."""
    shared = {*ancestors([then], blockers)} & {*ancestors([otherwise], blockers)} | {*blockers}

    def guarded(variable: Any, taken: int, done: dict[Variable, Any]) -> Any:
        if variable in done or not variable.dtype.startswith("float"):
            return done.get(variable, variable)
        node = variable.owner
        if variable in shared or node is None or not isinstance(node.op, Elemwise):
            branches = [disconnected_grad(variable)] * 2
            branches[taken] = variable
            depends = not {*blockers}.isdisjoint(ancestors([variable], blockers))
            done[variable] = pt.switch(test, *branches) if depends else variable
        else:
            inputs = [guarded(argument, taken, done) for argument in node.inputs]
            done[variable] = node.op.make_node(*inputs).outputs[variable.index]
        return done[variable]

    return pt.switch(test, guarded(then, 0, {}), guarded(otherwise, 1, {}))
