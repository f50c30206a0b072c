"""A drawing of the chain: a staircase of conditionals, with a dot where one uses a column."""

from collections.abc import Callable
from typing import Any, NamedTuple

from miate.display import axes
from miate.display.names import plain_names
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint

_STEP_INCHES, _LABEL_INCHES, _LETTERS = (0.3, 0.45), 4.2, 56


class _Step(NamedTuple):
    name: str
    note: str
    colour: str
    #: The earlier steps that it is conditional on.
    given: tuple[int, ...] = ()


def draw_chain(joint: Joint, ax: "axes.Axes | None") -> "axes.Axes":
    steps = _steps(joint)
    wide, high = (inches * (len(steps) + 0.5) for inches in _STEP_INCHES)
    ax = axes.given_or_new(ax, (wide + _LABEL_INCHES, high))
    for k, step in enumerate(steps):
        if users := [later for later, other in enumerate(steps) if k in other.given]:
            ax.plot([k, k], [k, users[-1]], color=axes.GREY, linewidth=1, zorder=1)
        if step.given:
            arrow = {"arrowstyle": "-|>", "color": axes.GREY, "shrinkA": 0, "shrinkB": 7}
            ax.annotate("", (k, k), (step.given[0], k), arrowprops=arrow, zorder=1)
            ax.scatter(step.given, [k] * len(step.given), 16, "black", zorder=2)
        ax.scatter(k, k, 150, step.colour, zorder=2)
        place: dict[str, Any] = {"textcoords": "offset points", "parse_math": False}
        ax.annotate(_short(step.name), (k, k), (12, 2), fontsize=9, weight="bold", **place)
        ax.annotate(_short(step.note), (k, k), (12, -9), fontsize=8, **place)
    ax.set_xlim(-0.6, len(steps) + _LABEL_INCHES / _STEP_INCHES[0])
    ax.set_ylim(len(steps) - 0.4, -0.6)
    ax.set_axis_off()
    return ax


def _steps(joint: Joint) -> list[_Step]:
    """Columns without a model come first, together where the same conditionals use them."""
    modelled = {factor.name for factor in joint.factors if not factor.is_missingness}
    groups: dict[tuple[bool, ...], list[str]] = {}
    for name in dict.fromkeys(p for f in joint.factors for p in f.conditional.parents):
        if name not in modelled:
            users = tuple(name in factor.conditional.parents for factor in joint.factors)
            groups.setdefault(users, []).append(name)
    plain = plain_names(joint.table)
    steps = [
        _Step(_listed(list(map(plain, names))), "complete, taken as given", axes.GREY)
        for names in groups.values()
    ]
    position = {name: k for k, names in enumerate(groups.values()) for name in names}
    for factor in joint.factors:
        given = tuple(sorted({position[name] for name in factor.conditional.parents}))
        if not factor.is_missingness:
            position[factor.name] = len(steps)
        steps.append(_step(factor, given, plain))
    return steps


def _step(factor: Factor, given: tuple[int, ...], plain: Callable[[str], str]) -> _Step:
    name = plain(factor.column.name if factor.is_missingness else factor.name)
    family = type(factor.conditional.family).__name__
    family += "" if factor.by is None else f", by {plain(factor.by.name)}"
    if factor.is_missingness:
        return _Step(f"whether {name} is observed", family, axes.BLUE, given)
    if missing := factor.column.missing.sum():
        return _Step(name, f"{missing:,} missing; {family}", axes.ORANGE, given)
    return _Step(name, f"complete; {family}", axes.BLUE, given)


def _listed(names: list[str]) -> str:
    for count in range(len(names), 0, -1):
        text = ", ".join(names[:count]) + f" and {len(names) - count} more" * (count < len(names))
        if len(text) <= _LETTERS:
            break
    return text


def _short(text: str) -> str:
    return text if len(text) <= _LETTERS else f"{text[: _LETTERS - 1]}…"
