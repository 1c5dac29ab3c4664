"""Saving a fitted model, and opening it again."""

import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from superlearn._storage import container, records
from superlearn._warnings import collect_warnings


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted Super Learner to a file that every later release opens.

    The file holds no pickle and no training row, so `cv_predictions_` is not saved.

    Parameters
    ----------
    estimator : SuperLearnerRegressor or SuperLearnerClassifier
        A fitted model whose learners are all named ones other than "knn". It may also be a dict or
        list of such models, text, numbers, arrays, `Encoder` objects and xgboost boosters.
    path : str or Path
        Where to write. An existing file is replaced only after the new one is complete.

    Examples
    --------
    >>> import tempfile, superlearn
    >>> x = np.arange(20.0).reshape(-1, 1)
    >>> model = superlearn.SuperLearnerRegressor("glm").fit(x, 2 * x[:, 0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/line.model")
    ...     superlearn.load(f"{folder}/line.model").predict([[3.0]]).round(3).tolist()
    [6.0]
    """
    arrays: list[np.ndarray] = []
    data = container.packed(records.written(estimator, arrays), arrays)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        partial.write_bytes(data)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file that `save` wrote. Nothing in it is run as code.

    Parameters
    ----------
    path : str or Path
        The file. One that is damaged, oversized or from a later format is refused.

    Returns
    -------
    object
        What was saved.

    Examples
    --------
    >>> import tempfile, superlearn
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     superlearn.save({"year": 2026}, f"{folder}/notes.model")
    ...     load(f"{folder}/notes.model")
    {'year': 2026}
    """
    with Path(path).open("rb") as file:
        size = min(os.fstat(file.fileno()).st_size, container.MOST_BYTES)
        data = file.read(size + 1)
    try:
        with collect_warnings():  # hide warnings from testing the model on made-up rows
            return records.read(*container.unpacked(data))
    except container.UnreadableError as error:
        raise ValueError(f"{path} cannot be opened, as {error}") from None
    except ImportError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(
            f"{path} cannot be opened, as it is damaged ({type(error).__name__}: {cause}). "
            "Save the model again."
        ) from error
