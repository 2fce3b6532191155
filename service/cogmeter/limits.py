"""Bounds on untrusted input, each well above real use. Past one, the input is refused."""

MAX_HEADSETS = 256
"""The most headsets that one daemon serves."""
MAX_CHANNELS = 1024
MAX_RATE_HZ = 50_000
MIN_RATE_HZ = 50
MAX_MARKER_CHARACTERS = 4096
MAX_MARKERS_PER_SECOND = 1000
MAX_TEXT_FILE_BYTES = 16 * 2**20
"""This applies to manifests, configuration and profiles, and not to recordings."""
MAX_BUNDLE_BYTES = 256 * 2**20
"""The size of a model bundle once it is unpacked."""
MAX_BUNDLE_MEMBERS = 256
MAX_UNPACKED_TEXT_BYTES = 2 * 2**30
"""The size of a gzipped text export once it is unpacked."""
MAX_XDF_HEADER_BYTES = 16 * 2**20
"""All the XML in an XDF file. A long recording may have more: up to a twentieth of its size."""
MAX_GZIP_RATIO = 200
"""How many times its own size a gzipped export may unpack to, beyond `MAX_TEXT_FILE_BYTES`."""
