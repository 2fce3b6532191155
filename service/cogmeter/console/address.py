"""The console's address and token, as the settings give them."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from cogmeter.errors import UserError

_TOKEN = re.compile(r"[A-Za-z0-9._~+-]{16,256}")


@dataclass(frozen=True)
class HttpAddress:
    """Where the console listens."""

    host: str
    port: int
    movable: bool = False
    """Whether a free port will do when this one is taken."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}"


DEFAULT_ADDRESS = HttpAddress("127.0.0.1", 8750, movable=True)


def parse_http(text: str | None) -> HttpAddress | None:
    """Reads the `http` setting: `HOST:PORT`, `off`, or None for the default address.

    Returns None for `off`, and raises `UserError` for any other text.
    """
    if text is None:
        return DEFAULT_ADDRESS
    if text.lower() == "off":
        return None
    try:
        url = urlsplit(f"//{text}")
        if url.hostname and url.port is not None and url.netloc == text and "@" not in text:
            url.hostname.encode("idna")
            return HttpAddress(url.hostname, url.port)
    except ValueError:
        pass
    raise UserError(
        f"{text!r} is not an address to serve HTTP on. Write HOST:PORT, such as "
        "127.0.0.1:8750, or off."
    )


def read_token(given: str | None, file: Path | None) -> str | None:
    """Reads the console's token from `http_token` or `http_token_file`; None if neither is set.

    Raises `UserError` if both are set, the file cannot be read, or the token is too short or has
    odd characters.
    """
    if file is not None:
        if given is not None:
            raise UserError("Both http_token and http_token_file are set. Keep one.")
        try:
            given = file.read_text("utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise UserError(
                f"Cannot read the token file {file}: {error.strerror}. Check the path."
            ) from None
    if given is not None and not _TOKEN.fullmatch(given):
        raise UserError(
            "The console's token must be 16 to 256 letters, digits or . _ ~ + -. Make one with: "
            'python -c "import secrets; print(secrets.token_urlsafe())"'
        )
    return given
