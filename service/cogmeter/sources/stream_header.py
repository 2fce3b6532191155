"""Reads the XML header of an LSL stream, whether it is live or stored in an XDF file."""

import re
from collections.abc import Mapping
from typing import Any

from cogmeter.electrodes import standard_name
from cogmeter.sources.profiles import StreamDescription, positive_number

# Senders depart from the XDF conventions. Tags are compared in lower case, without punctuation.
_LABEL_TAGS = ("label", "name", "channelname", "channellabel", "electrode", "labels", "id")
_UNIT_TAGS = ("unit", "units")
_SCALE_TAGS = ("scalingfactor", "scalefactor")


def describe_header(info: Mapping[str, Any]) -> StreamDescription:
    """What a stream says about itself.

    `info` is the element `<info>` as pyxdf gives it: each tag maps to a list of texts or such
    mappings. Raises `ValueError` if the rate or the channel count is not a number.
    """
    desc = next(iter(_children(info, "desc")), None)
    lists = [*_children(desc, "channels"), desc]
    entries = next(filter(None, (_children(x, "channel", "chan", "ch") for x in lists)), [])

    def column(*tags: str) -> tuple[str, ...]:
        """A value that is given once, beside the channels, holds for all of them."""
        shared = next(filter(None, (_text(x, *tags) for x in lists)), "")
        return tuple(_text(entry, *tags) or shared for entry in entries)

    namings = [tuple(_text(entry, tag) for entry in entries) for tag in _LABEL_TAGS]
    namings.append(tuple(entry.strip() if isinstance(entry, str) else "" for entry in entries))
    labels = max(namings, key=lambda names: (any(map(standard_name, names)), any(names)))
    factors = tuple(positive_number(text) or 1.0 for text in column(*_SCALE_TAGS))
    return StreamDescription(
        name=_text(info, "name", strip=False),
        type=_text(info, "type"),
        source_id=_text(info, "sourceid", strip=False),
        rate_hz=float(_text(info, "nominalsrate")),
        channel_count=int(_text(info, "channelcount")),
        labels=labels,
        units=column(*_UNIT_TAGS),
        channel_types=tuple(_text(entry, "type") for entry in entries),
        is_numeric=_text(info, "channelformat") != "string",
        scaling_factors=factors if set(factors) - {1.0} else (),
    )


def _children(element: Any, *tags: str) -> list[Any]:
    if not isinstance(element, Mapping):
        return []
    return [
        child
        for tag, children in element.items()
        if re.sub(r"[\W_]", "", tag.lower()) in tags and isinstance(children, list)
        for child in children
    ]


def _text(element: Any, *tags: str, strip: bool = True) -> str:
    text = next((child for child in _children(element, *tags) if isinstance(child, str)), "")
    return text.strip() if strip else text
