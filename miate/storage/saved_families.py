"""Families by class name and settings. A user's own is looked for, never imported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from miate.imputation import families
from miate.imputation.families import Family
from miate.imputation.families.flexible import Flexible
from miate.imputation.families.hazard import Hazard
from miate.storage.json_values import Packer, unpack
from miate.support.doubts import warn

Offered = Sequence[Family | type[Family]]

BUILT_IN = {name: getattr(families, name) for name in families.__all__ if name != "Family"}
_SAVED = BUILT_IN | {"Flexible": Flexible, "Hazard": Hazard}


@dataclass(frozen=True, repr=False)
class AbsentFamily(Family):
    """Stands for a user's family whose code is not at hand."""

    spec: dict[str, Any]
    #: The absent family that this one is made of, if that is all it lacks.
    part: "AbsentFamily | None" = None

    @property
    def remedy(self) -> str:
        if self.part is not None:
            return self.part.remedy
        name = self.spec["name"]
        if self.spec["unsaved"]:
            return (
                f"the distribution {name} has settings that could not be saved "
                f"({', '.join(self.spec['unsaved'])}). Load the file with families=[{name}(...)]"
            )
        return (
            f"the distribution {name} is not part of miate. Define or import it, and load the file "
            f"with families=[{name}]"
        )

    def __repr__(self) -> str:
        return self.spec["text"]


def describe_family(family: Family) -> dict[str, Any]:
    if isinstance(family, AbsentFamily):
        return family.spec
    kind = type(family)
    built_in = _SAVED.get(kind.__name__) is kind
    state = dict(vars(family))
    if is_dataclass(family):
        declared = {field.name: getattr(family, field.name) for field in fields(family)}
        public = {name: value for name, value in declared.items() if not name.startswith("_")}
        state = public if built_in else state | declared
    spec: dict[str, Any] = {"name": kind.__name__, "text": repr(family)}
    spec |= {"module": None if built_in else kind.__module__}
    spec |= {"settings": {}, "families": {}, "unsaved": []}
    for name, value in state.items():
        if isinstance(value, Family):
            spec["families"][name] = describe_family(value)
            continue
        packed = (packer := Packer())(value)
        if packer.lost:
            spec["unsaved"].append(name)
        else:
            spec["settings"][name] = packed
    if spec["unsaved"]:
        warn("absent_family", f"To use the saved model, note that {AbsentFamily(spec).remedy}.")
    return spec


def build_family(spec: dict[str, Any], offered: Offered) -> Family:
    """The family, or an `AbsentFamily` for it or for one that it is made of."""
    settings = {name: unpack(value) for name, value in spec["settings"].items()}
    for name, inner in spec["families"].items():
        settings[name] = build_family(inner, offered)
        if isinstance(settings[name], AbsentFamily):
            return AbsentFamily(spec, settings[name])
    if spec["module"] is None:
        return _SAVED[spec["name"]](**settings)
    if spec["unsaved"]:
        alike = [f for f in offered if type(f).__name__ == spec["name"] and _agrees(f, spec)]
        return alike[0] if len(alike) == 1 and isinstance(alike[0], Family) else AbsentFamily(spec)
    if (kind := _find(spec, offered)) is None:
        return AbsentFamily(spec)
    # The arguments of its constructor are not known, only the attributes that it set.
    family = kind.__new__(kind)
    for name, value in settings.items():
        object.__setattr__(family, name, value)
    return family


def _agrees(family: object, spec: dict[str, Any]) -> bool:
    saved = spec["settings"].items()
    return all(Packer()(getattr(family, name, None)) == value for name, value in saved)


def _find(spec: dict[str, Any], offered: Offered) -> type[Family] | None:
    for given in offered:
        if (kind := given if isinstance(given, type) else type(given)).__name__ == spec["name"]:
            return kind
    named = [
        kind
        for kind in _descendants(Family)
        if kind.__name__ == spec["name"] and not kind.__module__.startswith("miate.")
    ]
    named = [kind for kind in named if kind.__module__ == spec["module"]] or named
    # A notebook cell that is run again defines a class twice, and the later one counts.
    return named[-1] if len({(kind.__module__, kind.__qualname__) for kind in named}) == 1 else None


def _descendants(kind: type[Family]) -> Iterator[type[Family]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
