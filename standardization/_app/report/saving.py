"""Writing a file, or a set of files, whole or not at all."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

# A path is a file that is written already, on the same disk, and is moved into place.
Content = str | bytes | Path
# Ctrl-C, a scheduler's request to stop, and a closed terminal. Windows lacks the last.
_STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    target = _target(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with _blaming(path):
            _write_draft(draft, target, text)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_together(texts: Mapping[Path, Content]) -> None:
    """Write all of the files or, if anything fails, leave all of them as they were.

    Every old file is set aside before any new one is moved in. So even a process that is killed
    outright, and can undo nothing, never leaves old files among new ones.
    """
    files = [_Replacement(path) for path in texts]
    if len({file.target for file in files}) < len(files):
        raise ValueError("Two of the files to write are links to the same file. Remove the links.")
    with _stops_put_off():
        for file in files:
            file.clear()  # what a killed process left
        try:
            for file, text in zip(files, texts.values(), strict=True):
                file.write_draft(text)
            for file in files:
                file.set_old_aside()
            for file in files:
                file.move_in()
        except BaseException:
            for file in files:
                file.withdraw()
            for file in files:
                file.restore()
            raise
        try:
            for file in files:
                file.clear()
        except BaseException:  # the new set is whole, so finish the tidying
            for file in files:
                file.clear()
            raise


class _Replacement:
    """The steps by which one file of a set is replaced, and those which undo them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.target = _target(path)
        self._draft = self.target.with_name(f".{self.target.name}.new.part")
        self._old = self.target.with_name(f".{self.target.name}.old.part")
        self._may_be_in_place = False

    def write_draft(self, text: Content) -> None:
        with _blaming(self._path):
            _write_draft(self._draft, self.target, text)

    def set_old_aside(self) -> None:
        if self.target.exists():
            with _blaming(self._path):
                self.target.replace(self._old)

    def move_in(self) -> None:
        self._may_be_in_place = True
        with _blaming(self._path):
            self._draft.replace(self.target)

    def withdraw(self) -> None:
        self._draft.unlink(missing_ok=True)
        if self._may_be_in_place:
            self.target.unlink(missing_ok=True)

    def restore(self) -> None:
        if self._old.exists():
            shutil.move(self._old, self.target)  # which copies, if renaming is what failed

    def clear(self) -> None:
        self._draft.unlink(missing_ok=True)
        self._old.unlink(missing_ok=True)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))  # a link stays a link
    if target.exists() and not target.is_file():
        raise ValueError(f"{os.fspath(path)} is not an ordinary file. Give another path.")
    return target


def _write_draft(draft: Path, target: Path, text: Content) -> None:
    if isinstance(text, Path):
        text.replace(draft)
    else:
        draft.write_bytes(text.encode(errors="replace") if isinstance(text, str) else text)
    if target.exists():
        shutil.copymode(target, draft)


@contextmanager
def _blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Have an error name the user's path, and not a draft's."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextmanager
def _stops_put_off() -> Iterator[None]:
    """Act on a signal to stop only after the block. Python runs handlers in the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    # A handler that was not set from Python reads as None, and could not be put back.
    handlers = {stop: signal.getsignal(stop) for stop in _STOPS if is_main}
    handlers = {stop: handler for stop, handler in handlers.items() if handler is not None}
    received: list[int] = []
    try:
        for stop in handlers:
            signal.signal(stop, lambda number, _: received.append(number))
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        for number in dict.fromkeys(received):
            signal.raise_signal(number)
