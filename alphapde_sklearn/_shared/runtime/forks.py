"""Keep a forked child from waiting for a lock that a thread of its parent held."""

import functools
import os
import sys
import threading
from collections.abc import Callable

Action = Callable[[], object]


def around_fork(before: Action, in_parent: Action, in_child: Action) -> None:
    """Call the first before every fork, and the others after it, on systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=in_parent, after_in_child=in_child)


def _unlock_cached_properties() -> None:
    """Renew the lock that each `cached_property` of the package holds while it is computed."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == package]
    classes = {item for m in modules for item in vars(m).values() if isinstance(item, type)}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, functools.cached_property):
            vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):  # later ones have no such lock
    around_fork(lambda: None, lambda: None, _unlock_cached_properties)
