"""Fitted models as files that hold no pickle. docs/model-files.md specifies the format."""
