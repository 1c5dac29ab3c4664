"""Signs of life during long work. The command shows what is logged here."""

import logging
import time

log = logging.getLogger("standardization")
_PATIENCE = 10  # seconds


class Ticker:
    """Logs a line only if the last one was some time ago."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def tick(self, text: str) -> None:
        if time.monotonic() - self._last >= _PATIENCE:
            log.info(text)
            self._last = time.monotonic()
