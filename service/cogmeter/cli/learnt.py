"""`cogmeter learnt`: list, export and erase what models have learnt from people."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cogmeter.cli.history import confirmed, print_list, print_table
from cogmeter.cli.output_files import check_output
from cogmeter.errors import UserError

learnt = typer.Typer(no_args_is_help=True, help="What models have learnt from labelled blocks.")

_Person = Annotated[str, typer.Argument(metavar="PERSON")]
_SEE_LIST = "See what there is: cogmeter learnt list"


@learnt.command("list")
def list_learnt(
    person: Annotated[str | None, typer.Argument(metavar="[PERSON]", help="Else everyone.")] = None,
) -> None:
    """List the learnt models, with what their labelled blocks show."""
    from cogmeter.people.catalogue import learnt_of
    from cogmeter.people.person import everyone, find

    rows = [
        (who.name, x.name, f"{x.time.astimezone():%Y-%m-%d %H:%M}", x.record, x.level)
        for who in (everyone() if person is None else filter(None, [find(person)]))
        for x in learnt_of(who.name)
    ]
    if rows:
        print_table(("Person", "Model", "Saved", "Right", "Evidence"), rows)
    else:
        print("Nothing learnt is stored. Give --person and --learn to run or score.")


@learnt.command()
def export(
    person: _Person,
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="Else the best.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", show_default="named after the model"),
    ] = None,
) -> None:
    """Copy a learnt model to a bundle, which --model takes on any machine."""
    from cogmeter.models.bundle import SUFFIX, load_model
    from cogmeter.people.catalogue import learnt_of
    from cogmeter.people.learnt import write_bundle

    found = [x for x in learnt_of(person) if model is None or x.name == _learnt_name(model)]
    if not found:
        raise UserError(f"No such learnt model is stored for {person!r}. {_SEE_LIST}")
    output = output or Path(found[0].path.name)
    check_output(output, (SUFFIX,), *(x.path for x in learnt_of(person)))
    if output.is_file() and output.stat().st_size:  # It may be a bundle of a newer cogmeter.
        try:
            load_model(output)
        except UserError:
            raise UserError(
                f"{output} is not a bundle that this cogmeter reads, so it was left as it is. "
                "Name another file with -o."
            ) from None
    write_bundle(load_model(found[0].path), output)
    print(f"Wrote {output}", file=sys.stderr)


@learnt.command()
def erase(
    person: _Person,
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="Else all.")] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Remove what was learnt from one person for good. Their calibrations and history stay."""
    from cogmeter.people.learnt import erase_learnt, learnt_files

    name = None if model is None else _learnt_name(model)
    if not (files := learnt_files(person, name)):
        raise UserError(f"No such learnt model is stored for {person!r}. {_SEE_LIST}")
    print_list(f"This erases, of {person}:", [str(path) for path in files])
    if not (yes or confirmed()):
        print("Nothing was erased.")
        raise typer.Exit(1)
    erase_learnt(person, name)
    print("Erased. A running daemon keeps its model in memory. Restart it.")


def _learnt_name(model: str) -> str:
    from cogmeter.scoring.learning import LEARNT_SUFFIX

    return model.removesuffix(LEARNT_SUFFIX) + LEARNT_SUFFIX
