"""Everything that the command prints: results on stdout, and all else on stderr."""

import contextlib
import logging
import math
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from standardization._app.command.disclosure import HiddenNames, without_numbers
from standardization._app.command.flags import PROGRAM

# After this many seconds of silence, the command says that it is still working.
LONGEST_SILENCE = 30.0
_OUT_OF_MEMORY = (
    "The machine ran out of memory. Use fewer rows, columns or --jobs. Totals under --trials or "
    "--frequency take a row for each patient, so for a large population use --exposure."
)
_KEPT = "\n\u200c\u200d"  # the joiners are part of the spelling in Persian or Sinhala

# The library's keywords that are flags too, with a value if one follows.
_KEYWORD = re.compile(
    r"`?\b(trials|frequency|exposure|time|horizon|censored|groups|event|missing|weights|cluster|"
    r"entry|strata|within|period|baseline|expected|limit|per|inference|repeats|separately|"
    r"rows|sum_rows|na_values|not_missing|same_codes|expected_unit|period_order|"
    r"""suppress)=(?:\.\.\.|["']([^"']*)["']|(\w+))?`?"""
)


class Note(UserWarning):
    """What a worker has to say of the rows that it read. It is printed, but is no warning."""


class Terminal:
    """Prints warnings once each, and the library's messages in the command's terms."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._started = self._spoke = time.monotonic()
        self._indicator: str | None = None
        self._is_library = False
        self._hides_numbers = False
        self._countless: type[Warning] | tuple[()] = ()
        self._hidden: HiddenNames | None = None
        # While it is not yet known which providers are hidden, this holds the warnings that wait.
        self._waiting: list[str] | None = None

    def hold_warnings(self) -> None:
        """Keep warnings back until `hide` says which providers they may not name."""
        self._waiting = []

    def hide(self, names: HiddenNames | None, *, is_settled: bool) -> None:
        """Leave these providers out of warnings. Until it is settled, any that names one waits."""
        waiting = self._waiting or []
        self._hidden = names
        self._waiting = None if is_settled else []
        for text in waiting:
            self._pass_on(text)

    def hand_over(self, *, hide_numbers: bool, countless: type[Warning]) -> None:
        """Treat later messages as the library's. Any may hold a count, except `countless` ones."""
        self._is_library = True
        self._hides_numbers = hide_numbers
        self._countless = countless

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Print warnings as they come, and logged progress indented under its step."""
        handler = logging.Handler()
        handler.emit = lambda record: self.tell(f"  {record.getMessage()}")  # type: ignore[method-assign]
        # On a terminal the fits draw progress bars of their own.
        names = ["standardization", "tmle", *([] if sys.stderr.isatty() else ["superlearn"])]
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # some are UserWarnings too
            warnings.showwarning = self._warn
            for logger in map(logging.getLogger, names):
                stack.callback(logger.setLevel, logger.level)
                stack.callback(logger.removeHandler, handler)
                logger.setLevel(logging.INFO)
                logger.addHandler(handler)
            finished = threading.Event()
            stack.callback(finished.set)
            stack.callback(lambda: self.hide(self._hidden, is_settled=True))  # if the run fails
            threading.Thread(target=self._break_silences, args=[finished], daemon=True).start()
            yield

    @contextlib.contextmanager
    def about(self, indicator: str) -> Iterator[None]:
        """Name an indicator in the warnings, and in any error, which is reported later."""
        self._indicator = indicator
        yield
        self._indicator = None

    def show(self, text: str) -> None:
        # Waiting for a pager must not trigger "Still working".
        self._spoke = math.inf
        _write(text, sys.stdout)

    def tell(self, text: str) -> None:
        self._spoke = time.monotonic()
        # If stderr is closed, the run goes on to write its files.
        with contextlib.suppress(BrokenPipeError):
            _write(text, sys.stderr)

    def report(self, error: Exception) -> None:
        """Print a line for each fault."""
        text = str(error) or type(error).__name__
        if isinstance(error, MemoryError):
            text = _OUT_OF_MEMORY
        text = ": ".join([*reversed(getattr(error, "__notes__", [])), text])  # the part that failed
        for fault in [text] if self._is_library else text.splitlines():
            self.tell(f"{PROGRAM}: error: {self._reworded(fault, error)}")

    def abandon_stdout(self) -> None:
        """Python flushes stdout again as it exits, and would complain then of a closed pipe."""
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def _break_silences(self, finished: threading.Event) -> None:
        while not finished.wait(LONGEST_SILENCE / 10):
            if time.monotonic() - self._spoke > LONGEST_SILENCE:
                from tqdm import tqdm

                minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
                with tqdm.external_write_mode(sys.stderr):  # moves any bar out of the way
                    self.tell(f"Still working, after {minutes}:{seconds:02}")

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, Note):
            self.tell(f"  {message}")
        else:
            self._pass_on(self._reworded(str(message), message))

    def _pass_on(self, text: str) -> None:
        shown = text if self._hidden is None else self._hidden.left_out_of(text)
        if self._waiting is not None and (self._hidden is None or shown != text):
            self._waiting.append(text)
        elif shown not in self.warnings:
            self.warnings.append(shown)
            self.tell(f"Warning: {shown}")

    def _reworded(self, text: str, source: object) -> str:
        text = re.sub(r"\s*\n\s*", " ", text)
        text = text.replace("keep_verdicts=True", "--keep-verdicts")
        text = text.replace("overdispersion=True", "--overdispersion")
        text = text.replace(", or an instance of a scikit-learn estimator", "")
        if self._is_library and not isinstance(source, self._countless):
            if self._hides_numbers and not isinstance(source, OSError):
                text = without_numbers(text)
            text = _KEYWORD.sub(_as_flag, text)
        return text if self._indicator is None else f"For the indicator {self._indicator!r}: {text}"


def _as_flag(keyword: re.Match[str]) -> str:
    name, quoted, bare = keyword.groups()
    return f"--{name.replace('_', '-')} {quoted or bare or ''}".strip()


def _write(text: str, stream: TextIO) -> None:
    """Print nothing that a terminal would act on, or that its encoding lacks."""
    text = "".join(letter if letter.isprintable() or letter in _KEPT else " " for letter in text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
