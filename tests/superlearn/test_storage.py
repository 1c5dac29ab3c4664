"""Model files: what is saved predicts the same, and what is wrong with a file is said clearly."""

import copy
import hashlib
import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import superlearn
from superlearn import SuperLearnerClassifier, SuperLearnerRegressor
from superlearn._storage import container, records


def table(rows=500, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    data = pd.DataFrame(
        {
            "x": np.where(generator.random(rows) < 0.1, np.nan, x),
            "z": generator.normal(size=rows),
            "flag": generator.random(rows) < 0.3,
            "ward": generator.choice(list("abcd"), rows),
            "code": pd.Categorical(generator.integers(70, size=rows)),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(rows), "D"),
            "codes": [[f"I{k}" for k in generator.integers(10, 30, 2)] for _ in range(rows)],
        }
    )
    signal = x + data.z * data.flag + (data.ward == "a") + data.code.astype(int) % 2
    return data, signal.to_numpy() + generator.normal(0, 0.5, rows)


def fitted(learners, target, rows=500):
    data, y = table(rows)
    if target == "classes":
        labels = np.array(["low", "mid", "high"])[np.digitize(y, [0, 1.5])]
        return SuperLearnerClassifier(learners, cv=2).fit(data, labels)
    y = {"fractional": 1 * (y > 1), "rate": np.floor(np.exp(y / 2))}.get(target, y)
    return SuperLearnerRegressor(learners, target_type=target, cv=2).fit(data, y)


def predictions(model, rows):
    with superlearn.collect_warnings():  # of new categories
        return getattr(model, "predict_proba", model.predict)(rows)


LEARNERS = ["mean", "glm", "splines", "interactions", "forest", "xgboost", "default"]
LEARNERS += ["elastic_net", "quick_xgboost", "effects_forest", "effects_xgboost"]


@pytest.mark.parametrize("target", ["continuous", "fractional", "rate", "classes"])
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_loaded_model_predicts_the_same(learner, target, tmp_path):
    model, (rows, _) = fitted(learner, target), table(200, seed=1)
    rows.loc[:5, "ward"] = ["new", None] * 3
    superlearn.save(model, tmp_path / "model")
    loaded = superlearn.load(tmp_path / "model")
    np.testing.assert_allclose(predictions(loaded, rows), predictions(model, rows), 1e-5, 1e-6)
    pd.testing.assert_series_equal(loaded.weights_, model.weights_)
    superlearn.save(loaded, tmp_path / "again")
    again = superlearn.load(tmp_path / "again")
    np.testing.assert_array_equal(predictions(again, rows), predictions(loaded, rows))


def test_classes_keep_their_labels(tmp_path):
    model, (rows, _) = fitted("discriminant", "classes"), table(50, seed=1)
    superlearn.save(model, tmp_path / "model")
    assert superlearn.load(tmp_path / "model").predict(rows).tolist() == list(model.predict(rows))


def test_a_file_does_not_grow_with_the_rows(tmp_path):
    for rows in (500, 5_000):
        superlearn.save(fitted("glm", "fractional", rows), tmp_path / str(rows))
    assert (tmp_path / "5000").stat().st_size < 1.3 * (tmp_path / "500").stat().st_size


@pytest.mark.parametrize(("learner", "name"), [("knn", "knn"), (("mine", Ridge()), "mine")])
def test_a_learner_that_cannot_be_stored_is_refused_by_name(learner, name, tmp_path):
    x = np.arange(60.0).reshape(-1, 1)
    model = SuperLearnerRegressor(["glm", learner]).fit(x, x[:, 0])
    with pytest.raises(ValueError, match=rf"\['{name}'\] cannot be saved"):
        superlearn.save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model"
    models = [fitted(name, "fractional", 120) for name in ("splines", "xgboost", "forest")]
    superlearn.save(models, path)
    return path.read_bytes()


def opened(data, tmp_path):
    (tmp_path / "model").write_bytes(data)
    return superlearn.load(tmp_path / "model")


def test_each_kind_of_wrong_file_is_named(saved, tmp_path, monkeypatch):
    wrong = {
        b"": "no saved model",
        b"\x80\x05pickle": "no saved model",
        saved[:-1]: "damaged or cut short",
        saved.replace(b"format 1", b"format 2", 1): "in format 2.*Upgrade",
    }
    for data, cause in wrong.items():
        with pytest.raises(ValueError, match=cause):
            opened(data, tmp_path)
    for most in (len(saved) - 100, len(saved) + 100):  # as it lies, and once it is expanded
        monkeypatch.setattr(container, "MOST_BYTES", most)
        with pytest.raises(ValueError, match="holds over"):
            opened(saved, tmp_path)


def test_changed_bytes_are_always_refused(saved, tmp_path):
    generator = np.random.default_rng(0)
    for place in [*range(70), *generator.integers(len(saved), size=100)]:
        changed = bytearray(saved)
        changed[place] ^= generator.integers(1, 256)
        for data in (changed, saved[:place]):
            with pytest.raises(ValueError, match="cannot be opened, as it"):
                opened(data, tmp_path)


def places_in(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 4)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def test_a_well_sealed_file_of_nonsense_is_refused_or_predicts(saved, tmp_path):
    """The digest is made to match, so that the checks behind it are reached."""
    generator, refused, (rows, _) = np.random.default_rng(0), 0, table(20)
    document, arrays = container.unpacked(saved)
    nonsense = [None, -1, 0, 10**12, 0.5, "os.system", [], {}, {"array": 0}, {"pickle": "x"}]
    for trial in range(200):
        own, others = copy.deepcopy(document[trial % 3]), list(arrays)
        node, key = (places := list(places_in(own)))[generator.integers(len(places))]
        if key == "array":
            array = others[node[key]] = others[node[key]].copy()
            array.flat[generator.integers(array.size or 1) :] = generator.choice([-5, 0, 10**9])
        else:
            node[key] = nonsense[generator.integers(len(nonsense))]
        try:
            model = opened(container.packed(own, others), tmp_path)
        except ValueError as error:
            assert "cannot be opened, as it is damaged" in str(error)  # noqa: PT017
            refused += 1
        else:
            if isinstance(model, SuperLearnerRegressor) and "x" in model.feature_names_in_:
                assert predictions(model, rows.set_axis(model.feature_names_in_, axis=1)).size == 20
    assert refused > 100


def test_the_file_is_laid_out_as_the_manual_says(saved):
    heading, rest = saved.split(b"\n", 1)
    assert heading == b"superlearn model, format 1"
    assert hashlib.sha256(rest[32:]).digest() == rest[:32]
    contents = zlib.decompress(rest[32:])
    length = int.from_bytes(contents[:8], "little")
    arrays = json.loads(contents[8 : 8 + length])["arrays"]
    sizes = [np.prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in arrays]
    assert 8 + length + sum(sizes) == len(contents)


def test_a_file_of_format_1_predicts_what_it_did():
    kept, (rows, _) = (
        superlearn.load(Path(__file__).with_name("model_format_1.model")),
        table(12, 1),
    )
    assert len(kept["models"]) == 11
    for name, model in kept["models"].items():
        np.testing.assert_allclose(predictions(model, rows), kept["predictions"][name], 1e-5, 1e-6)


def test_the_manual_lists_every_record():
    manual = (Path(__file__).parents[2] / "docs" / "model-files.md").read_text("utf-8")
    for name, (_, fields) in records.KINDS.items():
        assert f"| `{name}` | {' '.join(f.lstrip('_') for f in fields.split())} |" in manual
