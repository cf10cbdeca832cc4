"""The stored format: plain arrays in dictionaries, under a format version.

A stored model names no private class, so modules can move without breaking it. The names of
`Record` subclasses and of their fields are part of the format: changing one needs a new
`FORMAT_VERSION`. A new field needs a default, and a new attribute an entry in its class's
`_added`; older models get those. Any other change needs a migration in `Stored.__setstate__`.
"""

import copy
import dataclasses
import importlib
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .distributions import mended

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:  # it only informs type checkers, and is new in Python 3.11
    dataclass_transform = lambda **_: lambda cls: cls  # noqa: E731

FORMAT_VERSION = 3
_VERSION_KEY = "_format_version"
_KIND_KEY = "__record__"
_KINDS: dict[str, type] = {}


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Record:
    """Fitted state, as a frozen dataclass. Only its fields are stored; its caches are rebuilt."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in vars(type(self))["__dataclass_fields__"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def _to_plain(value: Any) -> Any:
    if isinstance(value, Record):
        return {_KIND_KEY: type(value).__name__, **_to_plain(value.__getstate__())}
    if type(value) is dict:
        return {key: _to_plain(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_to_plain, value))
    return value


def _kind(name: str) -> type:
    if name not in _KINDS:  # the readers of older formats are loaded only for their own records
        importlib.import_module("..._ensembles.legacy", __package__)
    return _KINDS[name]


def _from_plain(value: Any) -> Any:
    if type(value) is dict:
        items = {key: _from_plain(item) for key, item in value.items()}
        return _kind(items.pop(_KIND_KEY))(**items) if _KIND_KEY in items else items
    if type(value) is tuple:
        return tuple(map(_from_plain, value))
    return np.asarray(value) if isinstance(value, np.memmap) else mended(value)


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
                f"This {type(self).__name__} was stored in format version {version}, and this "
                f"release reads up to version {FORMAT_VERSION}. Upgrade alphapde-sklearn to "
                "load it."
            )
        added = self._added if version < FORMAT_VERSION else {}
        self.__dict__.update({**added, **_from_plain(state)})
