"""Read an analyst's file into typed columns, or refuse it with the cause and the remedy."""

from standardization._app.command.files.extract import Extract, read_extract
from standardization._app.command.files.request import Request

__all__ = ["Extract", "Request", "read_extract"]
