from pathlib import Path

import pytest

from cogmeter.daemon.config import load_settings
from cogmeter.daemon.settings import Settings
from cogmeter.errors import UserError


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "cogmeter.toml"
        path.write_text(text, encoding=encoding)
        return path

    return write


def test_options_beat_the_environment_which_beats_the_file(config, monkeypatch):
    file = config('format = 1\nid = "file"\nstream = "file"\nprofile = "file"')
    monkeypatch.setenv("COGMETER_ID", "environment")
    monkeypatch.setenv("COGMETER_STREAM", "environment")
    (headset,) = load_settings(file, id="option", stream=None).headsets
    assert (headset.id, headset.stream, headset.profile) == ("option", "environment", "file")
    assert (headset.models, headset.baseline_seconds) == (("workload",), 60)


def test_a_fixed_baseline_is_set_for_all_headsets_or_for_one(tmp_path, monkeypatch):
    path = tmp_path / "cogmeter.toml"
    path.write_text(
        '[[headsets]]\nstream = "a"\nfixed_baseline = true\n[[headsets]]\nstream = "b"\n'
    )
    assert [x.fixed_baseline for x in load_settings(path).headsets] == [True, False]
    monkeypatch.setenv("COGMETER_FIXED_BASELINE", "on")
    assert load_settings().headsets[0].fixed_baseline


def test_variables_are_converted(monkeypatch):
    variables = {"MODELS": "a, b", "MAINS_HZ": "60", "LSL_OUT": "off", "STREAM": "", "ID": "7"}
    for name, value in variables.items():
        monkeypatch.setenv(f"COGMETER_{name}", value)
    assert load_settings() == Settings(models=("a", "b"), mains_hz=60, lsl_out=False, id="7")


def test_settings_built_in_code_ignore_the_environment(monkeypatch):
    monkeypatch.setenv("COGMETER_PROFILE", "muse")
    assert Settings().profile is None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "baseline_secs = 5",
            "'baseline_secs' in .*cogmeter.toml. Did you mean 'baseline_seconds'",
        ),
        ('model = "a"', "Did you mean 'models'"),
        ("[zzz]", "'zzz'.*The settings are .*lsl_out"),
        ("format = 2", "reads format = 1"),
        ("id = ann", "not valid TOML.*line 1"),
        ("mains_hz = 55", "'mains_hz' in .*cogmeter.toml.*50 or 60"),
        ("estimates_per_second = 3", "1, 2 or 4"),
        ("baseline_seconds = 0", "greater than 0"),
        ("baseline_seconds = inf", "finite"),
        ("models = []", "at least one"),
        ("models = [3]", "'models'"),
        ('record = ""', "'record'.*empty"),
        ('http = "8750"', "HOST:PORT"),
        ('mqtt = "hub"', "mqtt://"),
    ],
)
def test_a_mistake_in_the_file_is_named(config, text, expected):
    with pytest.raises(UserError, match=expected):
        load_settings(config(text))


def test_a_misspelt_variable_is_named(monkeypatch):
    monkeypatch.setenv("COGMETER_STRAEM", "x")
    with pytest.raises(UserError, match=r"'COGMETER_STRAEM'.*Did you mean 'COGMETER_STREAM'"):
        load_settings()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UserError, match=r"Cannot read .*absent\.toml"):
        load_settings(tmp_path / "absent.toml")


@pytest.mark.parametrize("headset_id", ["", "a/b", "a+", "#", "$SYS", "a b", "a\n", "a" * 65])
def test_an_id_cannot_alter_a_topic(headset_id):
    with pytest.raises(UserError, match="'id' on the command line"):
        load_settings(id=headset_id)


def test_paths_are_relative_to_the_file_and_names_are_left_alone(config, tmp_path):
    file = config("""profile = "cap.toml"\nmodels = ["workload", 'mine\\ann.cogmodel']""")
    settings = load_settings(file)
    assert Path(settings.profile) == tmp_path / "cap.toml"
    assert settings.models == ("workload", str(tmp_path / "mine" / "ann.cogmodel"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(config, encoding):
    assert load_settings(config('stream = "Zoë"', encoding)).stream == "Zoë"


def test_keys_may_be_in_any_case_but_only_once(config):
    settings = load_settings(config('Format = "1"\nSTREAM = "Amp"\nBaseline-Seconds = 5'))
    assert (settings.stream, settings.baseline_seconds) == ("Amp", 5)
    with pytest.raises(UserError, match="sets 'id' twice"):
        load_settings(config('id = "a"\nID = "b"'))


def test_folders_and_certificates_lie_beside_the_file(config, tmp_path):
    settings = load_settings(config('record = "eeg"\nmqtt_ca = "tls\\root.pem"'))
    assert (settings.record, settings.mqtt_ca) == (tmp_path / "eeg", tmp_path / "tls" / "root.pem")


@pytest.mark.parametrize(
    "text", ["mqtt_password = hunter2", 'mqtt_password = ["hunter2"]', 'mqtt_pasword = "hunter2"']
)
def test_a_mistake_does_not_repeat_the_password(config, text):
    with pytest.raises(UserError, match="mqtt_password") as refusal:
        load_settings(config(text))
    assert "hunter2" not in str(refusal.value)


def test_the_password_is_not_printed_with_the_settings():
    assert "hunter2" not in repr(Settings(mqtt="mqtt://ann:hunter2@hub"))


def test_values_as_people_type_them(tmp_path):
    path = tmp_path / "cogmeter.toml"
    path.write_text('id = 7\nstream = 2\nhttp = false\nmarkers = false\nbaseline_seconds = "7,5"')
    settings = load_settings(path)
    assert (settings.id, settings.stream, settings.baseline_seconds) == ("7", "2", 7.5)
    assert (settings.http, settings.markers) == ("off", "off")
    for value in ("true", '"1,200"', "0", "inf"):
        path.write_text(f"baseline_seconds = {value}")
        with pytest.raises(UserError, match="baseline_seconds"):
            load_settings(path)


def test_each_table_is_a_headset_and_inherits_what_it_leaves_out(config, tmp_path):
    file = config(
        'baseline_seconds = 30\nmains_hz = 50\n[[headsets]]\nstream = "Zoë\'s Muse"\n'
        '[[headsets]]\nID = 2\nstream = "B"\nMains-Hz = 60\nmodels = ["m/b.cogmodel"]'
    )
    first, second = load_settings(file, baseline_seconds=20).headsets
    assert (first.id, first.mains_hz, first.models) == ("Zoe-s-Muse", 50, ("workload",))
    assert (second.id, second.mains_hz, second.baseline_seconds) == ("2", 60, 20)
    assert second.models == (str(tmp_path / "m" / "b.cogmodel"),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[headsets]\nstream = "A"', "in double brackets"),
        ('[[headset]]\nstream = "A"', "Did you mean 'headsets'"),
        ('[[headsets]]\nid = "a"', "table 1 has no 'stream'"),
        ('[[headsets]]\nstraem = "A"', "table 1 in .*Did you mean 'stream'"),
        ('[[headsets]]\nstream = "A"\nmqtt = "embedded"', "Move it above"),
        ('[[headsets]]\nstream = "A"\nmains_hz = 55', r"'mains_hz' in \[\[headsets\]\] table 1"),
        ('[[headsets]]\nstream = "A"\n[[headsets]]\nstream = "B"\nid = "a"', "have the id 'a'"),
        ('[[headsets]]\nstream = "A"\n[[headsets]]\nstream = "A"\nid = "b"', "the stream 'A'"),
        ('person = "Ann"\n[[headsets]]\nstream = "A"', "'person' cannot be shared"),
        ('all_streams = true\nperson = "Ann"', "every wearer in one history"),
    ],
)
def test_a_mistake_about_headsets_is_named(config, text, cause):
    with pytest.raises(UserError, match=cause):
        load_settings(config(text))


def test_the_rate_has_the_name_of_its_option_too(config, monkeypatch):
    for key in ("rate", "rate_hz"):
        assert load_settings(config(f"{key} = 250")).rate_hz == 250
        assert load_settings(config(f'[[headsets]]\nstream="a"\n{key}=99')).tables[0].rate_hz == 99
        with monkeypatch.context() as patch:
            patch.setenv(f"COGMETER_{key.upper()}", "127,5")
            assert load_settings().rate_hz == 127.5


def test_each_table_can_have_a_board_whose_raw_eeg_follows_lsl_out(config, tmp_path):
    tables = """
        [[headsets]]
        device = "cyton"
        serial-port = "COM3"
        [[headsets]]
        device = -3
        file = "a.csv"
        lsl_eeg = true
    """
    first, second = (x.board for x in load_settings(config(tables)).headsets)
    assert (first.serial_port, first.outlet_id) == ("COM3", "cyton")
    assert (second.device, second.file) == ("-3", tmp_path / "a.csv")
    quiet = load_settings(config(tables), lsl_out=False).headsets
    assert [x.board.outlet_id for x in quiet] == [None, "3"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('device = "crown"\nstream = "a"', "Both a device .* and a stream"),
        ('device = "crown"\nall_streams = true', "--all-streams reads LSL"),
        ('serial_port = "COM3"', "'serial_port' is for a board, but no 'device'"),
        ('device = "crown"\n[[headsets]]\nstream = "a"', "'device' cannot be shared"),
        ('[[headsets]]\nstream = "a"\ndevice = "crown"', r"Both .* in \[\[headsets]] table 1"),
        ('[[headsets]]\ndevice = "crown"\n' * 2, "nothing tells them apart"),
        ("rate = 0", "'rate_hz'.*greater than"),
    ],
)
def test_settings_of_a_source_that_cannot_hold_are_refused(config, text, expected):
    with pytest.raises(UserError, match=expected):
        load_settings(config(text))
