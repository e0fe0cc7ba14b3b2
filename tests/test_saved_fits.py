"""Fits saved in every format so far still open, and predict what they predicted then."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.core.archive import FORMAT_VERSION, read_archive
from tailfield.study.files.kinds import MODEL_MODULES

FIXTURES = Path(__file__).with_name("fixtures")


def test_every_model_has_a_saved_fit():
    saved = {path.stem for path in FIXTURES.glob(f"v{FORMAT_VERSION}/*.tf")}
    assert saved >= set(MODEL_MODULES)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("v*/*.tf")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_fit_predicts_as_it_did(path):
    fit = tf.load(path)
    target, expected = read_archive(path.with_suffix(".expected"))
    prediction = fit.predict(target)
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-5, atol=1e-8)
    assert_allclose(prediction.sd, expected["sd"], rtol=1e-5, atol=1e-8)
    assert_allclose(prediction.quantile(0.9), expected["upper"], rtol=1e-5, atol=1e-8)
    assert len(fit.summary())
