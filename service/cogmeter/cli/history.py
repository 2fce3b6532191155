"""`cogmeter history`: list, show, report, export and erase what is stored about people."""

import os
import re
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from cogmeter.cli.output_files import check_output
from cogmeter.errors import UserError

history = typer.Typer(no_args_is_help=True, help="People's sittings over time.")

PersonArgument = Annotated[
    str | None, typer.Argument(metavar="[PERSON]", help="Needed if there are several.")
]
YesOption = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]
_MOST_HELD = 10


@history.command("list")
def list_people() -> None:
    """List the people who have a history."""
    from cogmeter.people.history import History
    from cogmeter.people.trend_text import people_of

    store, rows = History(), []
    for each in people_of(store):
        last = each["last_usable"] and datetime.fromisoformat(each["last_usable"]).astimezone()
        wants = ["no recent sittings"] * each["stale"] + [f"{each['held']} held"] * bool(
            each["held"]
        )
        counts = str(each["sittings"]), str(each["summaries"])
        age = f"{last:%Y-%m-%d %H:%M}, {each['ago']}" if last else "none"
        rows.append((each["name"], *counts, "\n".join([age, *wants])))
    if rows:
        print_table(("Person", "Sittings", "Runs of stimuli", "Last usable sitting"), rows)
    else:
        print(f"Nobody has a history in {store.path} yet.")
    if hint := _hub_hint():
        print(hint.strip())


@history.command()
def show(person: PersonArgument = None) -> None:
    """Compare each indicator with the person's own earlier range."""
    from cogmeter.people.history import History
    from cogmeter.people.trend_text import describe_trend

    description = describe_trend(History(), known_person(person))
    print(f"{description['person']}: {description['headline']}.")
    if description["simulated"]:
        print(description["simulated"])
    if description["state"] != "empty":  # That headline says the same.
        print(description["recency"])
    print(description["detail"], end="\n\n")
    if held := description["held"]:
        print(held["text"])
        print_sittings(held["sittings"][-_MOST_HELD:])
        if held["count"] > _MOST_HELD:
            print("`cogmeter history sittings` lists the earlier ones.")
        print("Decide with: cogmeter history confirm ID, move ID PERSON, or leave-out ID\n")
    if earlier := description["earlier_flags"]:
        print(*(each["text"] for each in earlier), sep="\n")
        print("To hide this: cogmeter history dismiss\n")
    if indicators := description["indicators"]:
        _print_indicators(indicators, description["stale"])
        print()
    for each in description["evoked"]:
        print(f"{each['title']}: {each['words']} {each['extent']} {each['advice']}".strip())
        if indicators := each["indicators"]:
            _print_indicators(indicators, each["stale"])
            print(*(f"{x['title']}: {x['reliability']}" for x in indicators), sep="\n")
        print()
    lines = [description["extent"]] if description["extent"] else []
    lines += [f"Device, {x['period']}: {x['text']}" for x in description["devices"]]
    lines += [f"{x['period']}: {x['text']}" for x in description["responses"]]
    lines += [f"Note, {x['day']}: {x['text']}" for x in description["notes"]]
    if lines:
        print(*lines, sep="\n", end="\n\n")
    print(description["caveat"])


def _print_indicators(indicators: Sequence[dict[str, Any]], is_stale: bool) -> None:
    rows = [(x["title"], x["recent"] or "", x["range"] or "", x["words"]) for x in indicators]
    print_table(("Indicator", "Last" if is_stale else "Recently", "Usual range", "Trend"), rows)


@history.command()
def report(
    person: PersonArgument = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.html", show_default="named after the person"),
    ] = None,
) -> None:
    """Write a report to print and take to a clinician."""
    from cogmeter.people.history import History
    from cogmeter.people.report import report_html
    from cogmeter.people.trend_text import describe_trend

    name = known_person(person)
    output = output or Path(re.sub(r"\W+", "-", f"cogmeter report {name}") + ".html")
    check_output(output, (".html", ".htm"), History().path)
    _write(output, report_html(describe_trend(History(), name)).encode())


@history.command()
def export(
    person: PersonArgument = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.csv", help="Standard output without it."),
    ] = None,
    everybody: Annotated[
        bool, typer.Option("--all", help="Everybody, of every home too, with the column home.")
    ] = False,
) -> None:
    """Write every sitting, summary and note as CSV."""
    from cogmeter.hub.copies import export_everybody
    from cogmeter.people.history import History
    from cogmeter.people.report import export_csv

    if everybody and person is not None:
        raise UserError(f"--all is for everybody. Leave out either it or {person!r}.")
    if everybody:
        table = b"".join(export_everybody())
    else:
        table = export_csv(History(), known_person(person))
    if output:
        check_output(output, (".csv",), History().path)
        _write(output, table)
    else:
        sys.stdout.buffer.write(table)


@history.command()
def erase(
    person: Annotated[str, typer.Argument(metavar="PERSON")],
    yes: YesOption = False,
) -> None:
    """Remove one person's history, calibrations, models and recordings permanently."""
    from cogmeter.people import person as people
    from cogmeter.people.backup import replaced_copies
    from cogmeter.people.history import History
    from cogmeter.people.scratch import is_in_use, scratch_folders
    from cogmeter.people.sharing import identity_of

    store, own = History(), people.folder_of(person)
    known = store.find(person)
    folders = ([own] if own.exists() else []) + people.recorded_runs(person)
    unfinished = [x for x in scratch_folders(store.path.parent) if not is_in_use(x)]
    if not (known or folders):
        if not unfinished:
            raise _unknown(person)
        print(f"Nothing is stored under the name {person!r}. See the names: cogmeter history list")
    parts = [f"the folder {folder}" for folder in folders]
    parts += [
        f"the folder {folder}, which an interrupted import, backup or restore left, and which may "
        "hold anybody's data"
        for folder in unfinished
    ]
    if known:
        counts = f"sittings: {known.sittings}, summaries: {known.summaries}"
        parts.insert(0, f"the history ({counts}), its notes and any undelivered messages")
    print_list(f"This erases the following data of {known.name if known else person}:", parts)
    if not (yes or confirmed()):
        print("Nothing was erased.")
        raise typer.Exit(1)
    linked = [folder.resolve() for folder in folders if folder.is_symlink()]
    people.remove_folders(unfinished)  # First, since erasing from the history needs room.
    store.erase(person)
    people.remove_folders(folders)
    left = [f"{path}, which was only linked to" for path in linked]
    left += [f"{path}, which names nobody" for path in people.unattributed_files()]
    left += [f"{path}, which a restore kept" for path in replaced_copies(store)]
    left += [
        f"{path}, which a running import, backup or restore uses, and removes as it ends"
        for path in scratch_folders(store.path.parent)
    ]
    if identity_of(store):
        left.append(
            "a hub's copy, until `cogmeter run --share-history` and that hub are both connected. "
            "The hub then erases it by itself"
        )
    print_list("Erased. This command cannot erase:", [*left, *people.OUT_OF_REACH])
    print("A running daemon keeps its models in memory and goes on adding sittings. Restart it.")


def confirmed() -> bool:
    """Asks whether to erase."""
    try:
        return typer.confirm("It cannot be undone. Erase?")
    except typer.Abort:
        raise UserError(
            "Nothing was erased, because there was no answer. To erase, add --yes."
        ) from None


def ask(question: str, done: str, yes: bool) -> None:
    """Ends the command unless the user agrees, or gave `--yes`. `done` completes "Nothing was"."""
    try:
        if yes or typer.confirm(question):
            return
    except typer.Abort:
        raise UserError(
            f"Nothing was {done}, because there was no answer. To go on, add --yes."
        ) from None
    print(f"Nothing was {done}.")
    raise typer.Exit(1)


def known_person(person: str | None, option: str | None = None) -> str:
    """The stored spelling of a name, or the only name if none is given.

    `option` is the one that takes the name, unless an argument does.
    """
    from cogmeter.people.history import History

    if person is not None:
        if known := History().find(person):
            return known.name
        raise _unknown(person)
    names = [each.name for each in History().people()]
    if not names:
        remedy = _hub_hint() or " Take a sitting in the console of cogmeter run."
        raise UserError(f"Nobody has a history yet.{remedy}")
    if len(names) > 1:
        how = f"With {option}, name" if option else "Name"
        raise UserError(f"Several people have a history. {how} one of: {', '.join(names)}.")
    return names[0]


def _unknown(person: str) -> UserError:
    if hint := _hub_hint():
        return UserError(f"This machine's own history has nothing about {person!r}.{hint}")
    return UserError(f"Nothing is stored about {person!r}. See the names: cogmeter history list")


def _hub_hint() -> str:
    from cogmeter.hub.copies import stored_copies

    if not (copies := stored_copies()):
        return ""
    return (
        f" The hub's copies of other homes ({len(copies)}) are in {copies[0].folder.parent}, and "
        "are corrected and erased at each home. See them in the console of `cogmeter hub`, or "
        "with: cogmeter history export --all"
    )


def _write(path: Path, content: bytes) -> None:
    try:
        with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(content)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. Choose another with -o.") from None
    print(f"Wrote {path}", file=sys.stderr)


def print_list(title: str, items: list[str]) -> None:
    """Prints a title, and each item on a line of its own."""
    print(title, *(f"  - {item}" for item in items), sep="\n")


def print_sittings(sittings: Sequence[dict[str, Any]]) -> None:
    """Prints a row for each sitting that `describe_sitting` has described."""
    rows = [
        (
            x["short_id"],
            x["when"],
            "" if x["theta_alpha_ratio"] is None else f"{x['theta_alpha_ratio']:.2f}",
            "" if x["peak_alpha_hz"] is None else f"{x['peak_alpha_hz']:.1f} Hz",
            f"{x['title']}. " * bool(x["title"])
            + x["words"]
            + " (imported)" * (x["source"] == "import"),
        )
        for x in sittings
    ]
    print_table(("Id", "Time", "Theta/alpha", "Peak", "Status"), rows)


def print_table(titles: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> None:
    """Prints rows under their column titles. No text is taken for markup."""
    from rich.console import Console
    from rich.table import Table

    table = Table(*titles, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False).print(table)
