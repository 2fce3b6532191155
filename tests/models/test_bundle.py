import json
import zipfile

import pytest

from cogmeter.errors import UserError
from cogmeter.folders import shipped_folder
from cogmeter.models.bundle import load_model
from cogmeter.models.card import card
from support.signals import shipped


def altered(path, **fields):
    manifest = {**shipped().manifest.model_dump(mode="json"), **fields}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for name, content in shipped().members.items():
            archive.writestr(name, content)
    return path


def test_a_saved_model_loads_equal(tmp_path):
    shipped().save(tmp_path / "copy.cogmodel")
    assert load_model(tmp_path / "copy.cogmodel") == shipped()


@pytest.mark.parametrize("name", ["workload", "workload-tt", "workload-eyes-closed", "rest"])
def test_the_shipped_card_is_the_bundles(name):
    text = (shipped_folder("models") / f"{name}.md").read_text("utf-8")
    assert text.startswith(card(load_model(name).manifest))


def test_an_unknown_model_lists_the_shipped_ones():
    with pytest.raises(UserError, match=r"unknown model 'worklod'.*workload"):
        load_model("worklod")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"format": 99}, "Upgrade cogmeter"), ({"classes": ["one"]}, "classes in its manifest")],
)
def test_a_bad_manifest_is_explained(tmp_path, fields, cause):
    with pytest.raises(UserError, match=cause):
        load_model(altered(tmp_path / "bad.cogmodel", **fields))
