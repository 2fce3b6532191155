"""No output option of any command replaces anything but an earlier output."""

import re

import pytest
import typer
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.cli.output_files import check_output
from cogmeter.errors import UserError
from cogmeter.people.catalogue import learnt_of
from cogmeter.people.history import History
from support.home import rest_message
from support.signals import shipped, simulate, write_edf

OUTPUTS = {
    "train manifest.csv --output": ".cogmodel",
    "import-model net.onnx --channels Fz --rate 128 --window-seconds 2 --band 1,40 "
    "--classes low,high --output": ".cogmodel",
    "evaluate manifest.csv --report": ".html",
    "evaluate manifest.csv --json": ".json",
    "report a.edf --output": ".html",
    "report a.edf -o page.html --json": ".json",
    "history export --output": ".csv",
    "history report --output": ".html",
    "learnt export Ann --output": ".cogmodel",
}
MANIFEST = "path,subject,session,label,start,stop\n{},Ann,1,low,,\n"


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    labels = [(1, 0, "label/low"), (9, 0, "label/high"), (17, 0, "label/none")]
    write_edf(folder / "a.edf", simulate(19), annotations=labels)
    (folder / "manifest.csv").write_text(MANIFEST.format("a.edf"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COGMETER_DATA_DIR", str(folder / "data"))
        patch.chdir(folder)
        History().add_sitting("Ann", rest_message("den"))
        command("score a.edf --person Ann --learn --baseline-seconds 4")
        yield folder


@pytest.fixture(scope="module")
def data(folder):
    return {
        "EDF": (folder / "a.edf").read_bytes(),
        "CSV recording": b"timestamps,Fz,Cz\n0.000,1.5,2.5\n0.004,1.0,2.0\n",
        "BrainVision markers": b"Brain Vision Data Exchange Marker File, Version 1.0\n",
        "BrainVision or EEGLAB samples": simulate(1).astype("float32").tobytes(),
        "BIDS sidecar": b'{"SamplingFrequency": 250}',
        "manifest": MANIFEST.format("b.edf").encode(),
        "history": History().path.read_bytes(),
        "web page": b"<!doctype html><html><head><title>Evaluation of my console</title>",
        "configuration": b'[mqtt]\nurl = "off"\n',
    }


@pytest.mark.parametrize(("line", "suffix"), OUTPUTS.items())
def test_data_is_not_replaced_under_any_name(folder, data, tmp_path, line, suffix):
    plain, link = tmp_path / f"a{suffix}", tmp_path / f"link{suffix.upper()}"
    link.symlink_to(plain)
    for what, content in data.items():
        plain.write_bytes(content)
        for path in (plain, link):
            with pytest.raises(UserError, match="left as it is"):
                command(f"{line} {path}")
            assert plain.read_bytes() == content, what


@pytest.mark.parametrize(
    "line",
    [
        "train manifest.csv -o {}.cogmodel",
        "evaluate manifest.csv --report {}.html",
        "evaluate manifest.csv --json {}.json",
        "report manifest.csv -o {}.html",
        "report a.edf -o page.html --json {}.json",
    ],
)
def test_a_listed_recording_is_known_through_a_hard_link(folder, tmp_path, line):
    line = line.format(tmp_path / "other")
    (folder / line.split()[-1]).hardlink_to(folder / "a.edf")
    with pytest.raises(UserError, match="is an input"):
        command(line)


def test_a_model_that_is_read_is_not_replaced(folder, tmp_path):
    (stored,) = learnt_of("Ann")
    (tmp_path / "a.json").symlink_to(stored.path)
    for line in (
        f"learnt export Ann -o data/../{stored.path.relative_to(folder)}",
        f"evaluate manifest.csv --model {stored.path} --json {tmp_path}/a.json",
        f"report a.edf --model {stored.path} -o page.html --json {tmp_path}/a.json",
    ):
        with pytest.raises(UserError, match="is an input"):
            command(line)


@pytest.mark.parametrize(
    "line", [x for x in OUTPUTS if not x.startswith(("train", "import", "evaluate"))]
)
def test_an_empty_file_and_an_earlier_output_are_replaced(folder, tmp_path, line):
    (path := tmp_path / f"out{OUTPUTS[line]}").touch()
    for _ in range(2):
        assert command(f"{line} {path}").exit_code == 0
        assert path.stat().st_size


def test_the_pages_of_the_first_release_are_replaced(tmp_path):
    head = (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src {}">\n<title>{}</title>'
    )
    for text in (
        "\n\n" + head.format("'none'; img-src data:; style-src 'unsafe-inline'", "Evaluation of a"),
        head.format("&#39;none&#39;; style-src &#39;unsafe-inline&#39;", "Resting EEG at home: A"),
    ):
        (path := tmp_path / "a.html").write_text(text)
        check_output(path, (".html",))
        path.write_text(text.replace("<title>", "<title>My "))
        with pytest.raises(UserError, match="not a page that cogmeter wrote"):
            check_output(path, (".html",))


def test_a_model_is_replaced_by_a_new_one(tmp_path):
    shipped().save(path := tmp_path / "a.cogmodel")
    with pytest.raises(UserError, match="Cannot read the manifest"):
        command(f"train {tmp_path}/absent.csv -o {path}")


def test_every_option_that_names_a_file_to_write_is_tested_here():
    def options_of(group, words=()):
        for name, each in getattr(group, "commands", {}).items():
            yield from options_of(each, (*words, name))
        for option in group.params:
            if {"--output", "--json", "--report"} & {*option.opts} and not option.is_flag:
                yield (" ".join(words), option.opts[0])

    tested = {(re.sub(r" (\w+\.|Ann|-).*", "", x), x.split()[-1]) for x in OUTPUTS}
    assert set(options_of(typer.main.get_command(app))) == tested
