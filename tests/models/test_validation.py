"""Reading what a bundle stores of its validation."""

from pathlib import Path

import pytest

from cogmeter.models.bundle import load_model
from cogmeter.models.validation import Validation, Verdict

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("source", ["workload", "rest", *sorted(STORED.rglob("*.cogmodel"))])
def test_the_typed_record_loses_nothing_that_a_release_stored(source):
    manifest = load_model(source).manifest
    for layout in manifest.layouts:
        assert manifest.validation(layout).as_entry() == manifest.evaluation.get(layout.name, {})


def test_only_a_test_on_the_models_own_person_gives_it_a_verdict():
    [calibrated] = STORED.glob("format-2/person/calibrations/20261224T114457Z-9664/*.cogmodel")
    assert load_model(calibrated).manifest.verdict.outcome == "works"
    assert load_model("workload").manifest.verdict is None
    assert load_model("assr").manifest.verdict is None
    assert Validation(split="subject", verdict=Verdict("works")).personal_verdict is None


@pytest.mark.parametrize("bad", [None, "works", [{}], {"outcome": "excellent"}])
def test_a_malformed_field_reads_as_missing_and_spares_the_others(bad):
    assert Validation.read(bad) == Validation()
    entry = {"split": bad, "auc": bad, "verdict": bad, "p_value": 0.01}
    assert Validation.read(entry) == Validation(p_value=0.01)
