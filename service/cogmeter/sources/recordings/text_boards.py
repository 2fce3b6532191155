"""Which board wrote one of BrainFlow's own files, which have numbers and nothing else."""

from contextlib import suppress

from cogmeter.errors import UserError
from cogmeter.sources.boards.catalog import Board, board_ids, find_board
from cogmeter.sources.profiles import all_profiles, load_profile
from cogmeter.sources.recordings.samples import is_unix_time
from cogmeter.sources.recordings.text_table import TextTable, number_in, plain_name


def _board(
    name: str, number: int, rate_hz: float, width: int, n_eeg: int, names: str = ""
) -> Board:
    first, counter = (0, 15) if name == "unicorn" else (1, 0)
    eeg_rows, eeg_names = tuple(range(first, first + n_eeg)), tuple(names.split())
    return Board(name, number, rate_hz, width, eeg_rows, eeg_names, width - 2, width - 1, counter)


COMMON_BOARDS = (
    _board("cyton", 0, 250.0, 24, 8),
    _board("cyton-daisy", 2, 125.0, 32, 16),
    _board("ganglion", 1, 200.0, 15, 4),
    _board("unicorn", 8, 250.0, 19, 8, "Fz C3 Cz C4 Pz PO7 Oz PO8"),
    _board("crown", 23, 256.0, 12, 8, "CP3 C3 F5 PO3 PO4 F6 C4 CP4"),
    _board("muse-2", 38, 256.0, 8, 4, "TP9 AF7 AF8 TP10"),
    _board("muse-s", 39, 256.0, 8, 4, "TP9 AF7 AF8 TP10"),
    _board("muse-2016", 41, 256.0, 7, 4, "TP9 AF7 AF8 TP10"),
)
"""Their files are read without BrainFlow."""
_OPENBCI = COMMON_BOARDS[:3]
_BY_PROFILE = {"openbci": _OPENBCI, "unicorn": COMMON_BOARDS[3:4], "muse": COMMON_BOARDS[5:]}
_FEWEST_COLUMNS = 4
_ONLY_OF_THEIR_WIDTH = ("cyton", "ganglion", "unicorn")


def has_board_shape(table: TextTable, device: str | None) -> bool:
    """Whether a table is BrainFlow's: by its shape, its name, or the user's `--profile`."""
    row = table.first_row
    if table.header or "%" in table.preamble or len(row) < _FEWEST_COLUMNS:
        return False
    if is_unix_time(number_in(row[-2])) or _is_from_the_gui(table):
        return True
    board = named_board(device)
    return board is not None and (len(row) == len(board.eeg_rows) or _is_early(table, board))


def board_of_file(table: TextTable, device: str | None) -> tuple[Board, list[str]]:
    """Find the board for a table of which `has_board_shape` is true.

    `device` is the profile or board that the user named. The board's rows are the file's columns,
    unless the file has its EEG alone. Also returns a note if the board was guessed. Raises
    `UserError` if the file does not fit the named board, or none is named and several could fit.
    """
    width = len(table.first_row)
    named = named_board(device)
    if boards := (named,) if named else _BY_PROFILE.get((device or "").lower(), ()):
        for board in boards:
            is_eeg_alone = named and width == len(board.eeg_rows)
            if width == board.row_count or is_eeg_alone or _is_early(table, board):
                return board, []
        cause = f"has {width} columns, which does not fit the board {device!r}"
    else:
        for board in _OPENBCI if _is_from_the_gui(table) else COMMON_BOARDS:
            is_sure = _is_from_the_gui(table) or board.name in _ONLY_OF_THEIR_WIDTH
            if is_sure and width == board.row_count:
                return board, [
                    f"By its {width} columns, it is taken for BrainFlow's file of the board "
                    f"{board.name}. If it is from another, name that with --profile."
                ]
        cause = "looks like a file of BrainFlow's, which does not say what board it is from"
    fitting = _names_of_width(width)
    example = f"These have {width} columns: {', '.join(fitting)}." if fitting else ""
    raise UserError(
        f"{table.path} {cause}. Name the board that recorded it, as in --profile "
        f"{fitting[0] if fitting else 'BOARD'}. "
        + (example or "If it is not BrainFlow's, add a first row that names each of its columns.")
    )


def check_device(device: str | None) -> None:
    """Raise a `UserError` with the near names, if this is neither a profile nor a board."""
    if device is None or named_board(device):
        return
    try:
        load_profile(device)
    except UserError as no_profile:
        try:
            find_board(device)
        except UserError as no_board:
            raise UserError(f"{no_profile} A BrainFlow board also serves. {no_board}") from None


def named_board(device: str | None) -> Board | None:
    """Return the board that `--profile` names, or None. A profile of the same name comes first."""
    if device is None or device.lower() in map(str.lower, all_profiles()):
        return None
    spelt = plain_name(device).removeprefix("boardids").removesuffix("board")
    spelt = "crown" if spelt == "neurosity" else spelt
    for board in COMMON_BOARDS:
        if spelt == plain_name(board.name) or device.strip() == str(board.id):
            return board
    try:
        return find_board(device)
    except UserError:
        return None


def _is_early(table: TextTable, board: Board) -> bool:
    """The timestamp is last: early versions of BrainFlow had no row for markers."""
    row = table.first_row
    return len(row) == board.timestamp_row + 1 and is_unix_time(number_in(row[-1]))


def _is_from_the_gui(table: TextTable) -> bool:
    return table.path.name.lower().startswith("brainflow-raw")


def _names_of_width(width: int) -> list[str]:
    names = [board.name for board in COMMON_BOARDS if board.row_count == width]
    with suppress(UserError):  # Without BrainFlow, only the common boards are known.
        for name in board_ids():
            with suppress(UserError):
                if name not in names and find_board(name).row_count == width:
                    names.append(name)
    return names
