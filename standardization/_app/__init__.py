"""The command, its file readers, the report and the pages. They use only the public API."""
