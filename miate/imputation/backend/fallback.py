"""PyTensor's own compilers, for a graph that this back end cannot compile or run."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import Mode
from pytensor.graph.basic import Variable

from miate.support.doubts import warn
from miate.support.guest import ONE_AT_A_TIME


class Fallback:
    """`outputs` as a function of `inputs`, in place of one that failed with `cause` on `example`.

    If PyTensor fails too, the fault is in the graph, and `cause` is raised.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[Any],
        cause: Exception,
    ) -> None:
        self._lock = threading.Lock()  # a compiled function has one working memory
        # Where LLVM cannot run, neither can PyTensor's default, Numba.
        for mode in (None, Mode("py", "fast_compile")):
            try:
                with ONE_AT_A_TIME:
                    self._function = pytensor.function(
                        list(inputs), list(outputs), mode=mode, on_unused_input="ignore"
                    )
                self(*example)
                break
            except Exception:
                continue
        else:
            raise cause
        reason = str(cause).partition("\n")[0]
        warn(
            "slower_compiler",
            f"miate's own compiler cannot run this model ({type(cause).__name__}: {reason}), so "
            "PyTensor runs it instead. The model is the same, but fitting is slower. If a family "
            "or a prior of your own is the cause, write it with PyTensor's built-in operations.",
        )

    def __call__(self, *values: Any) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            return [np.array(output) for output in self._function(*values)]
