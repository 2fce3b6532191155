"""The standard caps whose channels carry the numbers of sockets, as BioSemi's A1 and EGI's E1 do.

The names and positions are those of MNE's montages. `tests/support/caps.py` derives the tables from
them, so that the daemon need not import MNE.

ANT's equidistant cap is not in MNE-Python. Its table comes from `standard_waveguard64_duke.elc` in
MNE-CPP, within the same angles, and is alike on both sides.

On that cap, on EGI nets and above 64 BioSemi channels, only the electrode nearest each 10-10
position is used.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

_BANK_SIZE = 32
_SOCKET = re.compile(r"(?:EEG[ ._-]*|1-)?([A-H])0*(\d{1,3})", re.IGNORECASE)
_ANT_SOCKET = re.compile(r"(?:EEG[ ._-]*)?(\d{1,2}(?:Z|[LR][A-D]?))", re.IGNORECASE)
_REFERENCE_LABELS = ("CZ", "VREF", "REF", "VERTEX REFERENCE")


class StandardCap(NamedTuple):
    """One maker's cap of one size."""

    maker: str
    sockets: tuple[str, ...]
    """In channel order, if that `has_known_order`."""
    electrodes: dict[str, str]
    """The 10-10 name of each socket that has one, or is the nearest to one."""

    @property
    def has_reference(self) -> bool:
        """Whether one more channel may follow, which is Cz."""
        return self.maker == "EGI"

    @property
    def has_known_order(self) -> bool:
        """Whether the cap can name channels that have no labels."""
        return self.maker != "ANT"

    @property
    def is_exact(self) -> bool:
        return len(self.electrodes) == len(self.sockets)


def _cap(maker: str, size: int, table: str) -> StandardCap:
    electrodes = {entry.split("=")[0]: entry.split("=")[1] for entry in table.split()}
    if maker == "ANT":
        rows = {"": 10, "A": 3, "B": 5, "C": 5, "D": 4}
        sides = [f"{n + 1}{side}{x}" for x in rows for n in range(rows[x]) for side in "LR"]
        return StandardCap(maker, (*(f"{n}Z" for n in range(10)), *sides), electrodes)
    if maker == "EGI":
        sockets = tuple(f"E{n + 1}" for n in range(size))
        return StandardCap(maker, sockets, electrodes)
    sockets = tuple(f"{'ABCDEFGH'[n // _BANK_SIZE]}{n % _BANK_SIZE + 1}" for n in range(size))
    return StandardCap(maker, sockets, electrodes)


STANDARD_CAPS = {
    "biosemi16": _cap(
        "BioSemi",
        16,
        "A1=Fp1 A2=Fp2 A3=F4 A4=Fz A5=F3 A6=T7 A7=C3 A8=Cz A9=C4 A10=T8 A11=P4 A12=Pz A13=P3 "
        "A14=O1 A15=Oz A16=O2",
    ),
    "biosemi32": _cap(
        "BioSemi",
        32,
        "A1=Fp1 A2=AF3 A3=F7 A4=F3 A5=FC1 A6=FC5 A7=T7 A8=C3 A9=CP1 A10=CP5 A11=P7 A12=P3 A13=Pz "
        "A14=PO3 A15=O1 A16=Oz A17=O2 A18=PO4 A19=P4 A20=P8 A21=CP6 A22=CP2 A23=C4 A24=T8 A25=FC6 "
        "A26=FC2 A27=F4 A28=F8 A29=AF4 A30=Fp2 A31=Fz A32=Cz",
    ),
    "biosemi64": _cap(
        "BioSemi",
        64,
        "A1=Fp1 A2=AF7 A3=AF3 A4=F1 A5=F3 A6=F5 A7=F7 A8=FT7 A9=FC5 A10=FC3 A11=FC1 A12=C1 A13=C3 "
        "A14=C5 A15=T7 A16=TP7 A17=CP5 A18=CP3 A19=CP1 A20=P1 A21=P3 A22=P5 A23=P7 A24=P9 A25=PO7 "
        "A26=PO3 A27=O1 A28=Iz A29=Oz A30=POz A31=Pz A32=CPz B1=Fpz B2=Fp2 B3=AF8 B4=AF4 B5=AFz "
        "B6=Fz B7=F2 B8=F4 B9=F6 B10=F8 B11=FT8 B12=FC6 B13=FC4 B14=FC2 B15=FCz B16=Cz B17=C2 "
        "B18=C4 B19=C6 B20=T8 B21=TP8 B22=CP6 B23=CP4 B24=CP2 B25=P2 B26=P4 B27=P6 B28=P8 B29=P10 "
        "B30=PO8 B31=PO4 B32=O2",
    ),
    "biosemi128": _cap(
        "BioSemi",
        128,
        "A1=Cz A3=CPz A5=P1 A7=P3 A10=PO7 A15=O1 A19=Pz A21=POz A23=Oz A25=Iz A28=O2 A32=P2 B4=P4 "
        "B7=PO8 B11=P8 B12=P6 B14=TP8 B16=CP6 B18=CP4 B20=C2 B22=C4 B24=C6 B26=T8 B27=FT8 B29=FC6 "
        "B31=FC4 C4=F4 C6=F6 C7=F8 C8=AF8 C12=F2 C16=Fp2 C17=Fpz C19=AFz C21=Fz C23=FCz C25=F1 "
        "C29=Fp1 C30=AF7 D4=F3 D6=F5 D7=F7 D8=FT7 D10=FC5 D12=FC3 D14=C1 D19=C3 D21=C5 D23=T7 "
        "D24=TP7 D26=CP5 D28=CP3 D30=P5 D31=P7",
    ),
    "biosemi160": _cap(
        "BioSemi",
        160,
        "A1=Cz A3=CPz A5=P1 A7=P3 A8=PO3 A10=PO7 A15=O1 A19=Pz A21=POz A23=Oz A25=Iz A28=O2 "
        "A32=P2 B4=P4 B5=PO4 B7=PO8 B13=P6 B17=P8 B19=TP8 B21=CP6 B23=CP4 B24=CP2 B30=C6 B32=T8 "
        "C3=C2 C7=C4 C9=FC6 C11=FT8 C12=F8 C16=F6 C18=AF8 C20=AF4 C21=F4 C23=FC4 C24=FC2 C28=F2 "
        "C32=Fp2 D2=FCz D4=Fz D6=AFz D8=Fpz D9=Fp1 D13=F1 D17=FC1 D19=F3 D20=AF3 D22=AF7 D24=F5 "
        "D27=FC3 D32=F7 E2=C1 E4=C3 E6=FC5 E8=FT7 E9=T7 E11=C5 E14=CP5 E16=TP7 E18=P7 E25=CP1 "
        "E26=CP3 E29=P5",
    ),
    "biosemi256": _cap(
        "BioSemi",
        256,
        "A1=Cz A4=CPz A6=Pz A7=P1 A16=Iz A19=Oz A21=POz A24=P2 B7=PO4 B9=O2 B15=PO8 B18=P4 "
        "B21=CP2 B23=CP4 B26=P6 B30=P10 C11=P8 C13=TP8 C15=CP6 C18=T8 C20=C6 C23=C4 C25=C2 D4=FC2 "
        "D5=FC4 D7=FC6 D9=FT8 D12=F8 D20=F6 D24=AF8 D27=F4 D30=AF4 D32=Fp2 E1=FCz E6=F2 E12=Fpz "
        "E14=AFz E17=Fz E23=F1 E29=Fp1 E31=AF3 F7=F3 F10=AF7 F14=F5 F18=FC1 F21=C1 F23=FC3 F28=F7 "
        "F31=FT7 G8=FC5 G11=T7 G16=C3 G19=C5 G23=TP7 G25=CP5 G30=P7 G32=P9 H2=CP1 H6=CP3 H9=P5 "
        "H16=PO7 H19=P3 H27=PO3 H29=O1",
    ),
    "GSN-HydroCel-32": _cap(
        "EGI",
        32,
        "E1=Fp1 E2=Fp2 E3=F3 E4=F4 E5=C3 E6=C4 E7=P3 E8=P4 E9=O1 E10=O2 E11=F7 E12=F8 E13=T7 "
        "E14=T8 E15=P7 E16=P8 E17=Fz E19=Pz E20=Oz E27=Fpz E28=FCz",
    ),
    "GSN-HydroCel-64_1.0": _cap(
        "EGI",
        64,
        "E2=AF4 E4=FCz E5=Fp2 E6=Fz E7=FC1 E8=AFz E10=Fp1 E11=AF3 E12=F3 E13=F5 E16=C1 E18=F7 "
        "E19=FC5 E20=C3 E24=T7 E25=CP5 E27=P5 E29=P9 E30=P7 E31=P3 E34=Pz E35=O1 E36=POz E37=Oz "
        "E39=O2 E40=P4 E44=P8 E45=P6 E47=P10 E48=CP6 E50=C4 E51=C2 E52=T8 E54=FC2 E56=FC6 E58=F8 "
        "E59=F6 E60=F4",
    ),
    "GSN-HydroCel-128": _cap(
        "EGI",
        128,
        "E3=AF4 E4=F2 E6=FCz E8=AF8 E9=Fp2 E12=Fz E13=FC1 E15=Fpz E16=AFz E19=F1 E22=Fp1 E23=AF3 "
        "E24=F3 E26=AF7 E27=F5 E28=FC3 E30=C1 E33=F7 E34=FC5 E36=C3 E39=T7 E40=C5 E42=CP3 E45=TP7 "
        "E46=CP5 E50=P7 E51=P5 E54=CP1 E55=CPz E57=P9 E60=P3 E61=P1 E62=Pz E65=PO7 E66=PO3 E70=O1 "
        "E72=POz E74=Iz E75=Oz E78=P2 E79=CP2 E83=O2 E84=PO4 E85=P4 E90=PO8 E93=CP4 E96=P8 E97=P6 "
        "E100=P10 E102=CP6 E104=C4 E105=C2 E108=TP8 E109=C6 E112=FC2 E115=T8 E116=FC6 E117=FC4 "
        "E122=F8 E123=F6 E124=F4",
    ),
    "GSN-HydroCel-256": _cap(
        "EGI",
        256,
        "E2=F8 E6=F2 E8=FCz E11=AF8 E12=AF4 E15=Fz E17=FC1 E19=Fp2 E21=AFz E23=F1 E26=Fpz E33=Fp1 "
        "E34=AF3 E36=F3 E38=AF7 E40=F5 E42=FC3 E47=F7 E53=C1 E57=FC5 E59=C3 E62=FT7 E64=C5 E69=T7 "
        "E74=TP7 E76=CP5 E78=CP3 E79=CP1 E90=CPz E94=P9 E96=P7 E97=P5 E98=P3 E100=P1 E101=Pz "
        "E107=PO7 E108=PO3 E118=POz E124=O1 E125=Oz E129=P2 E143=CP2 E144=C2 E147=Iz E149=O2 "
        "E151=PO4 E152=P4 E154=CP4 E160=PO8 E161=P6 E170=P8 E172=CP6 E183=C4 E190=P10 E192=TP8 "
        "E194=C6 E202=T8 E204=FC6 E206=FC4 E207=FC2 E211=FT8 E223=F6 E224=F4",
    ),
    # 5Z is nearer to Pz than 6Z is, but it is usually the reference.
    "waveguard-equidistant-64": _cap(
        "ANT",
        64,
        "0Z=Fpz 1Z=AFz 2Z=Fz 4Z=Cz 6Z=Pz 7Z=Oz 1L=Fp1 1R=Fp2 2L=F1 2R=F2 3L=FC1 3R=FC2 4L=C1 4R=C2 "
        "5L=CP1 5R=CP2 6L=P1 6R=P2 7L=PO3 7R=PO4 8L=O1 8R=O2 1LA=FC3 1RA=FC4 2LA=C3 2RA=C4 3LA=P3 "
        "3RA=P4 1LB=F3 1RB=F4 3LB=C5 3RB=C6 4LB=CP5 4RB=CP6 5LB=PO7 5RB=PO8 1LC=F7 1RC=F8 2LC=FT7 "
        "2RC=FT8 3LC=T7 3RC=T8 4LC=P7 4RC=P8",
    ),
}
# MNE has a second name for each net with its reference.
_WITH_REFERENCE = {
    "GSN-HydroCel-64_1.0": "GSN-HydroCel-65_1.0",
    "GSN-HydroCel-128": "GSN-HydroCel-129",
    "GSN-HydroCel-256": "GSN-HydroCel-257",
}
STANDARD_CAPS |= {second: STANDARD_CAPS[name] for name, second in _WITH_REFERENCE.items()}


def socket_name(label: str) -> str:
    """The socket that a channel's `label` means: `Cz` for a net's reference, and empty if none."""
    if label.upper() in _REFERENCE_LABELS:
        return "Cz"
    if found := _ANT_SOCKET.fullmatch(label):
        return found[1].upper()
    found = _SOCKET.fullmatch(label)
    return f"{found[1].upper()}{found[2]}" if found else ""


def fitting_caps(labels: Sequence[str]) -> list[str]:
    """The caps that these EEG channels may come from, the likeliest first.

    Up to a quarter of a cap may be missing.
    """
    sockets = {socket_name(label) for label in labels} - {""}
    fitting = []
    for name, cap in STANDARD_CAPS.items():
        n_shared = len(sockets.intersection(cap.sockets))
        n_foreign = len(sockets - {"Cz", *cap.sockets})
        # A BioSemi amplifier sends all its banks, even with a smaller cap plugged in.
        if n_shared >= 0.75 * len(cap.sockets) and (n_foreign <= 1 or not cap.has_reference):
            has_reference = "Cz" in sockets or n_foreign == 1
            is_misnamed = (name in _WITH_REFERENCE.values()) != has_reference
            fitting.append((-n_shared, is_misnamed, len(cap.sockets), name))
    return [name for *_, name in sorted(fitting)]
