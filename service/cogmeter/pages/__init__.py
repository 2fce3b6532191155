"""What the reports share: each is one HTML page that needs no other file and runs no script."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

CONTENT_SECURITY_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
)


def render_page(
    template: str,
    values: Mapping[str, object],
    filters: Mapping[str, Callable[..., Any]] | None = None,
) -> str:
    """Fills a template that extends `pages/base.html.jinja`, named by its path in the package."""
    from jinja2 import Environment, PackageLoader, StrictUndefined  # The daemon seldom needs it.

    environment = Environment(
        loader=PackageLoader("cogmeter", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(filters or {})
    return environment.get_template(template).render(
        values, policy=CONTENT_SECURITY_POLICY, version=version("cogmeter")
    )
