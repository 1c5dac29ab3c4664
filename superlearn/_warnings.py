"""Collecting the warnings of one thread.

`warnings.catch_warnings` swaps state that all threads share, so it can swallow another thread's
warnings, and two that overlap can leave warnings off for good. Here one filter and one hook serve
all threads, and both are inert in any thread that is not collecting.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_caught: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("caught", default=None)


class _MatchesWhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return category is cls or _caught.get() is not None


class _Collected(Warning, metaclass=_MatchesWhileCollecting):
    """A filter category that matches every warning in a collecting thread, and none elsewhere."""


class _Hook:
    """Stands in for `warnings.showwarning` while any thread collects."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.show = warnings.showwarning

    def __call__(self, *warning: Any, **details: Any) -> None:
        if (caught := _caught.get()) is None:
            self.show(*warning, **details)
        else:
            caught.append(warnings.WarningMessage(*warning, **details))

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if warnings.showwarning is not self:
                self.show = warnings.showwarning
                warnings.showwarning = self
            warnings.simplefilter("always", _Collected)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users:
                return
            if warnings.showwarning is self:
                warnings.showwarning = self.show
            with suppress(ValueError):  # a dependency may have put the old filters back
                filters: Any = warnings.filters
                filters.remove(("always", None, _Collected, None, 0))


_HOOK = _Hook()


@contextmanager
def collect_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Gather this thread's warnings, and show none of them. Other threads are unaffected.

    Yields
    ------
    list of warnings.WarningMessage
        The warnings. Each is appended as it is raised inside the `with` block.

    Examples
    --------
    >>> import warnings
    >>> with collect_warnings() as caught:
    ...     warnings.warn("take care")
    >>> str(caught[0].message)
    'take care'
    """
    caught: list[warnings.WarningMessage] = []
    with _HOOK:
        token = _caught.set(caught)
        try:
            yield caught
        finally:
            _caught.reset(token)
