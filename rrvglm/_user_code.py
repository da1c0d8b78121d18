"""A user's own links, rules and functions: a file holds their names, for `load` to look up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rrvglm._arrays import Array
from rrvglm._likelihood.specs import FamilySpec
from rrvglm._threads import numerics
from rrvglm.penalties import FromThreshold, Penalty

_PROBES = np.array([0.1, 0.5, 0.8])


@dataclass(frozen=True)
class Absent:
    """Stands for a penalty that was not supplied. A summary needs only its `name`."""

    name: str
    key: str

    @classmethod
    def of(cls, penalty: Any) -> Any:
        if isinstance(penalty, cls):
            return penalty
        own = penalty.rule if isinstance(penalty, FromThreshold) else type(penalty)
        return cls(penalty.name, getattr(own, "__name__", type(own).__name__))

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        raise ValueError(
            f"Fitting again needs your own {self.key!r}, which a file cannot hold. Load it with "
            f"eval_env={{{self.key!r}: ...}}."
        )


@numerics()
def link_stand_in(link: Any) -> Array:
    """Return a few values of a link, by which to know it again."""
    return np.asarray(link(_PROBES), dtype=float)


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.char in "?bBhHiIlLqQefdU" and type(value).__module__ == "numpy"
    return value is None or type(value) in (bool, int, float, str)


def plain_variables(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return the formula's variables that are values and not code, such as a list of knots."""
    return {name: namespace[name] for name in sorted(namespace) if _is_plain(namespace[name])}


class _Layered(dict[str, Any]):
    """Stored values first, then the user's namespace, which may not be iterable."""

    def __init__(self, stored: Mapping[str, Any], names: Any) -> None:
        super().__init__(stored)
        self.names = names

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.names

    def __missing__(self, name: str) -> Any:
        return self.names[name]


@dataclass(frozen=True)
class Supplied:
    """The namespace given to `load`. A pickle's own objects are in it under names with a space."""

    names: Any

    def over(self, stored: Mapping[str, Any]) -> Mapping[str, Any]:
        return _Layered(stored, self.names)

    def links(self, specs: Sequence[FamilySpec]) -> tuple[FamilySpec, ...]:
        found: dict[Any, Any] = {}
        restored = []
        for j, spec in enumerate(specs):
            if spec.own_link is not None:
                # Responses that shared a link share it again, or they would count as mixed.
                key = spec.link, spec.own_link.tobytes()
                if key not in found:
                    found[key] = self._link(j, spec)
                spec = replace(spec, own_link=found[key])
            restored.append(spec)
        return tuple(restored)

    def _link(self, place: int, spec: FamilySpec) -> Any:
        link = self.names.get(f"link {place}", self.names.get(spec.link))
        advice = f"pass it to load as eval_env={{{spec.link!r}: link}}"
        if link is None:
            raise ValueError(f"These results use your own link {spec.link}; {advice}.")
        link = link() if isinstance(link, type) else link
        if not np.allclose(link_stand_in(link), spec.own_link, rtol=1e-9, equal_nan=True):
            raise ValueError(f"This {spec.link} is not the link that was fitted; {advice}.")
        return link

    def penalty(self, absent: Any) -> Any:
        own = self.names.get("own penalty", self.names.get(absent.key))
        if own is None:
            return absent
        return own if isinstance(own, Penalty | Absent) else FromThreshold(own)
