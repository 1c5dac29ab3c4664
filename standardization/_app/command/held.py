"""The command's side of a saved model (--model) and of an appeal (--revises)."""

import argparse

import pandas as pd

from standardization import RiskModel
from standardization._app.command.files import Extract

_MOST_ROWS = 60


def read_as_the_model_does(flags: argparse.Namespace, model: RiskModel) -> None:
    """The model names its covariates and their types, in place of any that were given."""
    names = {
        kind: [str(name) for name, its in model.covariates.items() if its == kind]
        for kind in ("number", "category", "codes")
    }
    flags.covariates = names["number"] + names["category"]
    flags.categorical = names["category"]
    flags.codes = (flags.codes or names["codes"]) if names["codes"] else []
    flags.all_covariates = False
    flags.exclude = []


def with_the_models_codes(extract: Extract, model: RiskModel) -> pd.DataFrame:
    """Return the data, giving a lone set of codes the name that the model knows it by."""
    absent = [name for name in model.covariates if name not in extract.data]
    spare = [name for name in extract.covariates if name not in model.covariates]
    if len(absent) == len(spare) == 1:
        extract.data[absent[0]] = extract.data[spare[0]]
    return extract.data


def with_revisions(table: pd.DataFrame, revisions: pd.DataFrame) -> pd.DataFrame:
    earlier = revisions.drop(columns=["after", "flag_after"])
    return table.join(earlier.rename(columns={"before": "estimate_before"}))


def revisions_as_text(revisions: pd.DataFrame) -> str:
    """List the providers whose records or verdicts changed."""
    flags = revisions[["flag_before", "flag_after"]].fillna("none")
    has_moved = flags["flag_before"] != flags["flag_after"]
    counts = revisions.filter(["added", "removed", "changed"])
    shown = revisions[has_moved | counts.any(axis=1)]
    heading = f"Revision: {has_moved.sum():,} of {len(revisions):,} verdicts changed."
    if shown.empty:
        return heading
    rows = shown.to_string(float_format="{:.3g}".format, max_rows=_MOST_ROWS, na_rep="")
    return f"{heading}\n{rows}"
