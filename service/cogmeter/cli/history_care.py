"""The commands of `cogmeter history` that look after it: corrections, notes, imports, backups."""

import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cogmeter.cli import options
from cogmeter.cli.history import (
    PersonArgument,
    YesOption,
    ask,
    known_person,
    print_list,
    print_sittings,
    print_table,
)
from cogmeter.errors import UserError

if TYPE_CHECKING:
    from cogmeter.people.history import Entry, History

_Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="From `history sittings`.")]
_Person = Annotated[
    str | None, typer.Option("--person", metavar="NAME", help="Needed if there are several.")
]
_OUTCOMES = {
    "new": "is now",
    "redated": "is now on another day, as",
    "skipped": "was skipped: it is already",
}


def add_care_commands(history: typer.Typer) -> None:
    """Adds this file's commands to `cogmeter history`."""
    command: Callable[..., None]
    for command in (sittings, leave_out, bring_back, confirm, move, delete):
        history.command(rich_help_panel="Sittings")(command)
    history.command("import", rich_help_panel="Sittings")(import_recordings)
    for command in (dismiss, stale_after, backup, restore):
        history.command(rich_help_panel="Notes, settings and backups")(command)
    note = typer.Typer(no_args_is_help=True, help="Notes on a date, for the charts and the report.")
    note.command("add")(add_note)
    note.command("list")(list_notes)
    note.command("remove")(remove_note)
    history.add_typer(note, name="note", rich_help_panel="Notes, settings and backups")


def sittings(person: PersonArgument = None) -> None:
    """List a person's sittings, with their ids and whether they count."""
    from cogmeter.people.corrections import describe_sitting

    name = known_person(person)
    if found := _store().sittings(name, None):
        print(f"The sittings of {name}:")
        print_sittings([describe_sitting(each) for each in found])
    else:
        print(f"{name} has no sittings.")


def leave_out(
    ids: _Ids,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Why.")] = None,
) -> None:
    """Keep sittings, but leave them out of the trend."""
    from cogmeter.people import corrections

    _change(ids, lambda store, each: corrections.leave_out(store, each, reason))


def bring_back(ids: _Ids) -> None:
    """Count sittings that were left out."""
    from cogmeter.people import corrections

    _change(ids, corrections.bring_back)


def confirm(ids: _Ids) -> None:
    """Say that held sittings are the person's own, so that they count."""
    from cogmeter.people import corrections

    _change(ids, corrections.confirm)


def move(
    ids: _Ids, person: Annotated[str, typer.Argument(metavar="PERSON", help="Whose they are.")]
) -> None:
    """Move sittings to another person, each with the runs of sounds just after it."""
    from cogmeter.people import corrections

    is_new = _store().find(person) is None
    _change(ids, lambda store, each: corrections.move(store, each, person))
    if is_new:
        print(f"{person} is new to the history. If the name is misspelt, move again.")


def delete(ids: _Ids, yes: YesOption = False) -> None:
    """Remove sittings permanently."""
    from cogmeter.people import corrections

    found = _found(ids)
    print_list("This deletes:", list(map(_line, found.values())))
    ask("It cannot be undone. Delete?", "deleted", yes)
    for sitting_id in found:
        corrections.delete(_store(), sitting_id)
    print("Deleted. `cogmeter hub` follows this, but backups and other programs keep their copies.")


def import_recordings(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Rest with closed eyes, or runs of sounds."),
    ],
    person: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose they are. Needed unless there is one person."),
    ] = None,
    date: Annotated[
        str | None,
        typer.Option(
            metavar="YYYY-MM-DD", help="For files with no date. With one file, replaces its date."
        ),
    ] = None,
    profile: options.Profile = None,
    montage: options.Montage = None,
    stream: options.XdfStream = None,
    rate: options.Rate = None,
    mains_hz: options.MainsHz = None,
) -> None:
    """Add recordings as dated sittings. One that is in the history already is skipped."""
    from cogmeter.people.notes import parse_day
    from cogmeter.people.person import clean_name
    from cogmeter.review.importing import import_recording
    from cogmeter.review.playback import PlaybackOptions

    name, day = clean_name(_named_or_only(person)), None if date is None else parse_day(date)
    failures = []
    chosen = PlaybackOptions(
        profile=profile, montage=montage, stream=stream, rate_hz=rate, mains_hz=mains_hz
    )
    for path in files:
        try:
            parts = import_recording(_store(), name, path, chosen, day, overrules=len(files) == 1)
        except UserError as error:
            failures.append(f"{path.name} was not imported. {error}")
            continue
        # The console takes a line that begins "is now" as a change to the history.
        parts.sort(key=lambda part: part.outcome == "skipped")
        print(*(f"{path.name} {_OUTCOMES[x.outcome]} {_named(x.sitting)}" for x in parts))
    if failures:
        raise UserError("\n".join(failures))


def add_note(
    text: Annotated[str, typer.Argument(metavar="TEXT", help='Such as "new medication".')],
    person: _Person = None,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", show_default="today")] = None,
) -> None:
    """Add a note to a date."""
    from cogmeter.people import notes

    name, day = known_person(person, "--person"), None if date is None else notes.parse_day(date)
    note = notes.add_note(_store(), name, text, day)
    print(f"Added the note {note['id']} for {name}, on {note['day']}.")


def list_notes(person: PersonArgument = None) -> None:
    """List a person's notes, with their ids."""
    from cogmeter.people.notes import notes_of

    name = known_person(person)
    if rows := [(x["id"], x["day"], x["text"]) for x in notes_of(_store(), name)]:
        print_table(("Id", "Day", "Note"), rows)
    else:
        print(f"{name} has no notes.")


def remove_note(
    note_id: Annotated[str, typer.Argument(metavar="ID", help="From `history note list`.")],
    yes: YesOption = False,
) -> None:
    """Remove a note."""
    from cogmeter.people import notes

    print(f"This removes {notes.find_note(_store(), note_id)}")
    ask("Remove it?", "removed", yes)
    notes.remove_note(_store(), note_id)
    print("Removed.")


def dismiss(person: PersonArgument = None) -> None:
    """Hide the flags that were found with an earlier device, or in runs that have stopped."""
    from cogmeter.people.trend_text import dismiss_flags

    print_list("Dismissed:", dismiss_flags(_store(), known_person(person)))


def stale_after(
    days: Annotated[
        int | None, typer.Argument(metavar="[DAYS]", help="Without it, print the setting.")
    ] = None,
) -> None:
    """Set after how many days a trend says "no recent sittings"."""
    from cogmeter.people.trend_text import count_text

    if days is not None:
        _store().set_stale_after_days(days)
    limit = count_text(_store().stale_after_days(), "day")
    print(f'A trend says "no recent sittings" after more than {limit} without a usable one.')


def backup(
    output: Annotated[
        Path | None, typer.Argument(metavar="[FILE.sqlite3]", help="A new file, or a folder.")
    ] = None,
) -> None:
    """Copy everybody's history to a new file. The daemon may be running."""
    from cogmeter.people.backup import SUFFIX, back_up

    if output is None or output.is_dir():
        output = (output or Path()) / f"cogmeter-history-{datetime.now():%Y%m%d-%H%M%S}{SUFFIX}"
    back_up(_store(), output)
    print(f"Wrote {output}", file=sys.stderr)


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `history backup`.")],
    yes: YesOption = False,
) -> None:
    """Replace everybody's history with a backup. The daemon may be running."""
    from cogmeter.people import backup

    plan = backup.restore(_store(), file, dry_run=True)
    print(plan.contents)
    if plan.losses:
        print_list(
            "The backup does not have the following, so a restore removes them:", plan.losses
        )
    ask("Replace the history with it?", "restored", yes)
    done = backup.restore(_store(), file)
    if done.losses != plan.losses:
        print_list("The history changed meanwhile. This was removed from it:", done.losses)
    print(f"Restored. The previous history is kept in {done.copy}" if done.copy else "Restored.")


def _store() -> "History":
    from cogmeter.people.history import History

    return History()


def _named_or_only(person: str | None) -> str:
    if person is None and not _store().people():
        raise UserError("Say whose recordings these are, with --person NAME.")
    return known_person(None, "--person") if person is None else person


def _found(ids: list[str]) -> dict[str, "Entry"]:
    """All are looked up first, so that one wrong id changes nothing."""
    from cogmeter.people.corrections import find_sitting

    found = (find_sitting(_store(), each) for each in ids)
    return {each.fields["sitting_id"]: each for each in found}


def _change(ids: list[str], change: Callable[["History", str], "Entry"]) -> None:
    for sitting_id in _found(ids):
        print(_line(change(_store(), sitting_id)))


def _line(sitting: "Entry") -> str:
    from cogmeter.people.corrections import describe_sitting

    return _named(describe_sitting(sitting))


def _named(row: dict[str, Any]) -> str:
    noun = row["title"] or "sitting"
    return f"{row['person']}'s {noun} {row['short_id']} of {row['when']}. {row['words']}."
