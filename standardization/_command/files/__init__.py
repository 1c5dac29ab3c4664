"""Read an analyst's file into typed columns, or refuse it in one line that names the cause."""

from standardization._command.files.extract import Extract, read_extract

__all__ = ["Extract", "read_extract"]
