"""The stored format: plain arrays in dictionaries, under a format version.

A stored model names only public classes, so private ones can be moved and renamed freely. What
belongs to the format is the name that each `Record` is `stored_as`, and the names of its fields.
A new field needs a default, and a new attribute an entry in its class's `_added`; older models get
those. Any other change needs a migration in `Stored.__setstate__`. All of these need a new
`FORMAT_VERSION`, once in a release.
"""

import copy
import dataclasses
import sys
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .distributions import mended

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:  # it only informs type checkers, and is new in Python 3.11
    dataclass_transform = lambda **_: lambda cls: cls  # noqa: E731

FORMAT_VERSION = 4
_VERSION_KEY = "_format_version"
_KIND_KEY = "__record__"
_KINDS: dict[str, type] = {}


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Record:
    """Fitted state, as a frozen dataclass. Only its fields are stored; its caches are rebuilt."""

    stored_as: ClassVar[str]

    def __init_subclass__(cls, *, stored_as: str) -> None:
        owner = _KINDS.get(stored_as, cls)
        # A module that is reloaded defines its own classes again.
        if (owner.__module__, owner.__name__) != (cls.__module__, cls.__name__):
            raise TypeError(
                f"{cls.__name__} and {owner.__name__} are both stored as {stored_as!r}. Give the "
                "new one another name."
            )
        cls.stored_as = stored_as
        _KINDS[stored_as] = dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in vars(type(self))["__dataclass_fields__"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def _to_plain(value: Any) -> Any:
    """Return the value with each `Record` in it turned into a dictionary that names its kind."""
    if isinstance(value, Record):
        return {_KIND_KEY: value.stored_as, **_to_plain(value.__getstate__())}
    if type(value) is dict:
        return {key: _to_plain(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_to_plain, value))
    return value


def _from_plain(value: Any) -> Any:
    """Undo `_to_plain`. A memory-mapped array becomes a plain view of the same memory."""
    if type(value) is dict:
        items = {key: _from_plain(item) for key, item in value.items()}
        return _KINDS[items.pop(_KIND_KEY)](**items) if _KIND_KEY in items else items
    if type(value) is tuple:
        return tuple(map(_from_plain, value))
    return np.asarray(value) if isinstance(value, np.memmap) else mended(value)


def publish(module: str, names: list[str]) -> None:
    """Set `__module__` of a public module's classes to that module, which is what pickle writes.

    The price is that `inspect.getsource` looks for such a class in the wrong file. It still finds
    the methods, and `inspect.getsourcefile` of any of them gives the right one.
    """
    for name in names:
        if isinstance(value := getattr(sys.modules[module], name), type):
            value.__module__ = module


class Stored:
    """Mixin for public classes that pickle in the versioned format."""

    _added: ClassVar[dict[str, Any]] = {}  # attributes that an older format lacks, and their values

    def __sklearn_clone__(self) -> Any:
        inherited = getattr(super(), "__sklearn_clone__", None)  # only estimators have one
        twin = inherited() if inherited else copy.deepcopy(self)
        mended(vars(twin))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {_VERSION_KEY: FORMAT_VERSION, **_to_plain(self.__dict__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, and the "
                f"installed alphapde-sklearn reads up to version {FORMAT_VERSION}. Upgrade it to "
                "load the file."
            )
        added = self._added if version < FORMAT_VERSION else {}
        self.__dict__.update({**added, **_from_plain(state)})
