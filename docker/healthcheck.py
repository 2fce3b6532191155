"""Exits with status 0 if the daemon or hub at COGMETER_HTTP says that it is healthy, else 1."""

import os
import sys
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

_INSTEAD_OF_ANY = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def main(address: str) -> int | str:
    try:
        url = urlsplit(f"//{address}")
        if not url.hostname or not url.port:
            raise ValueError("it is not HOST:PORT")
        host = _INSTEAD_OF_ANY.get(url.hostname, url.hostname)
        connection = HTTPConnection(host, url.port, timeout=5)
        connection.request("GET", "/healthz")
        answer = connection.getresponse()
        print(answer.read().decode())
    except (OSError, ValueError, HTTPException) as error:
        return f"No answer at COGMETER_HTTP={address}: {error}"
    return 0 if answer.status == 200 else 1


if __name__ == "__main__":
    sys.exit(main(os.environ.get("COGMETER_HTTP", "")))
