"""Takes what may identify a person or a machine out of an error's text.

cogmeter's errors put what the user typed in quotes, and never hold a password or a token. Paths
and addresses stand without quotes. So all three are hidden by their form, whatever they hold.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from cogmeter.errors import UserError
from cogmeter.loopback import is_loopback
from cogmeter.textfile import read_toml

HIDDEN = "<hidden>"

_PATH_NAME = re.compile(
    r"(?i)(.*_)?(config|file|ca|cert|key|record|profile|models|dir|home|lib|lslapicfg)"
    r"|userprofile|(local)?appdata|te?mp|tmpdir|pythonpath"
)
# Python writes a text in double quotes only if it holds a single one.
_QUOTED = re.compile(
    r"""(?<!\w)(?:"(?=[^"\s][^"]*'|')(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.|'(?=\w))*'(?!\w))"""
)
_URL = re.compile(r"\b([a-z]+://)(\[[^\s\]]+\]|[^\s:/,\[]+)(:\d+)?(\S*?)(?=[.,:;)]*(?:\s|$))")
_PUBLIC_URL = re.compile(r"\w+://(HOST|aka\.ms/|github\.com/sccn/)")
_PATH = re.compile(
    rf"(?<![^\s(=])(?:(?:[A-Za-z]:[\\/]|\\\\|[~.]*/)\S+?|[^\s(]*{HIDDEN}\S*?)(?=[.,:;)]*(?:\s|$))"
)
_TOML_KEY = re.compile(r"(?<=\d) \(([\w.-]+)\)(?=:)")
_PUBLIC_WORDS = ("format", "headsets", "rate", r"C:\data")


def redact(text: str, private: Iterable[str] = ()) -> str:
    """Hide quoted texts, paths and the hosts of addresses, and put the rest on one line.

    The names of settings and of modules stay. `private` lists paths whose form would not show where
    they start or end: relative ones, and those with spaces.
    """
    public = _public_words()

    def hide_quoted(found: re.Match[str]) -> str:
        word = found[0][1:-1]
        is_module = found.string.endswith("No module named ", 0, found.start())
        is_sign = len(word) <= 2 and not any(map(str.isalnum, word))
        return found[0] if is_module or is_sign or word in public else HIDDEN

    for each in sorted(set(private) - public, key=len, reverse=True):
        text = re.sub(rf"(?<![\w<-]){re.escape(each)}(?!\w)", HIDDEN, text)
    text = _QUOTED.sub(hide_quoted, " ".join(text.split()))
    text = _TOML_KEY.sub(lambda found: found[0] if found[1] in public else "", text)
    return _PATH.sub(HIDDEN, _URL.sub(_hide_host, text))


def private_texts(options: Mapping[str, str]) -> set[str]:
    """The paths that are in use, even where the configuration is not valid.

    They come from the command line, the environment and the file that `config` names.
    """
    paths = [sys.prefix, __file__, *_paths_in(options), *_paths_in(dict(os.environ))]
    with contextlib.suppress(OSError, RuntimeError):
        paths += [str(Path.cwd()), str(Path.home())]
    with contextlib.suppress(UserError):
        if config := options.get("config"):
            paths += _paths_in(read_toml(config, "configuration file"))
    texts = set()
    for path in paths:
        parts = [part for part in re.split(r"[\\/]", path) if part not in ("", ".")]
        # A part with a space would end the path early. The rest is hidden along with it.
        texts |= {part for part in parts if re.search(r"\s", part)}
        if parts:
            texts |= {path, str(Path(path))}
    return {text for text in texts if any(map(str.isalnum, text))}


def _paths_in(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, each in value.items():
            yield from _paths_in(each, name.strip().replace("-", "_"))
    elif isinstance(value, list):
        for each in value:
            yield from _paths_in(each, key)
    elif isinstance(value, str) and _PATH_NAME.fullmatch(key):
        yield from (value, *map(str.strip, value.split(",")))


def _public_words() -> set[str]:
    words = {*_PUBLIC_WORDS, "cogmeter", "workload", "rest", "generic"}
    # If the settings could not be imported, no message names one.
    if settings := getattr(sys.modules.get("cogmeter.daemon.settings"), "Settings", None):
        words |= set(settings.model_fields)
    return words | {f"COGMETER_{word.upper()}" for word in (*words, "data_dir")}


def _hide_host(url: re.Match[str]) -> str:
    scheme, host, port, rest = url.groups("")
    if _PUBLIC_URL.match(url[0]):
        return url[0]
    host = host if is_loopback(host.strip("[]")) and "@" not in rest else "<host>"
    return scheme + host + port + (rest if rest in ("", "/mqtt") else "/<path>")
