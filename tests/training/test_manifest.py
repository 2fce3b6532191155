from dataclasses import astuple

import pytest

from cogmeter.errors import UserError
from cogmeter.training.datasets.manifest import read_manifest

PLAIN = """path,subject,session,label,start,stop,event
data/a.edf,s01,1,baseline,0,30.5,
data/a.edf,s01,1,low,30.5,,Target
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "data").mkdir(exist_ok=True)
    (tmp_path / "data/a.edf").touch()
    (tmp_path / "m.csv").write_bytes(text.encode(encoding))
    return read_manifest(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + PLAIN.replace(",", ";").replace("30.5", "30,5"), "utf-8"),
        (PLAIN.replace("30.5", '"30,5"'), "utf-8"),
        ("Pilot study, May\n\n" + PLAIN.replace("\n", "\r\n,,,\r\n"), "utf-8"),
        (PLAIN.replace(",", " , ").replace("/", "\\"), "utf-8"),
        (PLAIN.upper().replace("TARGET", "Target").replace("S01", "s01", 1), "utf-8"),
        (PLAIN.replace("start", "Start (s)").replace("event", "event,notes"), "utf-8"),
        (PLAIN.replace(",1,low", ",1.0,low"), "utf-8"),
    ],
)
def test_however_it_was_saved(tmp_path, text, encoding):
    rows = read(tmp_path, text, encoding)
    assert all(row.path.samefile(tmp_path / "data/a.edf") for row in rows)
    assert [astuple(row)[1:7] for row in rows] == [
        ("s01", "1", "baseline", 0, 30.5, ""),
        ("s01", "1", "low", 30.5, None, "Target"),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s01", "", "line 3: the subject is empty"),
        ("data/a.edf", "", "line 3: the path is empty"),
        ("30.5", "nan", "line 3: the stop 'nan' is not a time"),
        (",0,", ",-1,", "line 3: the start '-1' is not a time"),
        ("30.5", "1:30", "line 3: the stop '1:30'.*Give seconds"),
        (",0,", ",40,", "line 3: it starts at 40 s and stops at 30.5 s"),
        ("30.5", '"1,250"', "line 3: .*two ways. Write 1250 or 1.250"),
        ("low,30.5", "low,30,5", "line 4: it has 8 cells.*decimal point"),
        ("s01", '"s01', "line 3: a cell runs on"),
        ("subject", "subjcet", "line 2: .*'subjcet'.*Rename it to subject"),
        ("event", "events", "Rename it to event"),
        ("stop", "end", "no column stop"),
        ("event", "label", "two columns are named label"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, "A title\n" + PLAIN.replace(old, new, 1))
