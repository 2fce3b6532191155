"""An evaluation in words and numbers, for the HTML page and as tables for a terminal."""

from collections import defaultdict

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cogmeter.models.card import printable
from cogmeter.models.validation import Verdict
from cogmeter.training.evaluation.metrics import Figures
from cogmeter.training.evaluation.models import WithModels
from cogmeter.training.evaluation.results import Comparison, Evaluation, Result
from cogmeter.training.evaluation.verdict import Chance
from cogmeter.training.recipes import RECIPES, load_recipe
from cogmeter.training.studies import dataset_class

# The words and numbers that the terminal and the report share.

HEADINGS = ("Accuracy", "AUC", "Sens.", "Spec.", "Brier", "ECE", "Withheld")
LEGEND = (
    "Accuracy is balanced. Sens. and Spec. are sensitivity and specificity. Brier and ECE "
    "(expected calibration error) judge the probabilities, and lower is better."
)
NO_DIAGNOSIS = "What these models give is a research indicator, not a diagnosis."


def is_screening(evaluation: Evaluation) -> bool:
    """Whether the classes are groups of people, so that a reader could take it for a diagnosis."""
    if isinstance(evaluation, WithModels):
        kinds = [evaluation.kind]
    else:
        kinds = [load_recipe(name).kind for name in evaluation.results if name in RECIPES]
    return any(dataset_class(kind).is_screening for kind in kinds)


def is_model(evaluation: Evaluation, name: str) -> bool:
    """Whether a result is of a finished model, and not of a recipe."""
    return isinstance(evaluation, WithModels) and name in evaluation.models


def how_tested(evaluation: Evaluation, name: str) -> str:
    """A few words for the heading of a result, such as "split by subject"."""
    return "tested as it is" if is_model(evaluation, name) else f"split by {evaluation.split}"


def cells(figures: Figures) -> list[str]:
    """A row in the order of `HEADINGS`: three decimals each, and the withheld share in percent."""
    return [*(f"{value:.3f}" for value in figures[:-1]), f"{figures.withheld:.1%}"]


def p_value(value: float) -> str:
    """A p-value with three decimals. One under 0.0009 is written as "<0.001"."""
    return "<0.001" if value < 0.0009 else f"{value:.3f}"


def chance_sentence(chance: Chance) -> str:
    """Says what permuted labels score, and gives the p-value."""
    return (
        f"Permuted labels give an accuracy of {chance.balanced_accuracy:.2f}, and up to "
        f"{chance.balanced_accuracy_95:.2f} in 95% of cases. The p-value is "
        f"{p_value(chance.p_value)}; the least possible is {p_value(chance.smallest_p_value)}."
    )


def correlation_sentence(result: Result) -> str:
    """Says how the load follows numeric labels, and in each person. Empty for other labels."""
    if not result.correlation:
        return ""
    people = result.correlation.people.items()
    own = [f"{who} {x.correlation:+z.2f}" for who, x in people if x.correlation is not None]
    return result.correlation.describe("the label") + f" By person: {', '.join(own)}." * bool(own)


def least_p_sentence(result: Result) -> str:
    """Says how many people have too few blocks for a p-value of 0.05. Empty if none has."""
    least = [x.chance.smallest_p_value for x in result.people.values()]
    few = [value for value in least if value > 0.05]
    if not few:
        return ""
    return (
        f"{len(few)} of {len(least)} people have so few blocks that their own p-value cannot "
        f"fall below {p_value(min(few))}."
    )


def comparison_sentence(comparison: Comparison) -> str:
    """Gives the difference in accuracy and its p-value, and says if people are too few for 0.05."""
    least = comparison.smallest_p_value
    limit = f" (so few cannot give less than {p_value(least)})" if least > 0.05 else ""
    return (
        f"{comparison.first} against {comparison.second}: {comparison.mean_difference:+.3f} in "
        f"accuracy; Wilcoxon p-value {p_value(comparison.p_value)} over "
        f"{comparison.n_people} people{limit}."
    )


def people_by_verdict(result: Result) -> dict[Verdict, list[str]]:
    """Who got each verdict, from the highest AUC down, so that a shared one is printed once."""
    groups = defaultdict(list)
    for name, person in sorted(result.people.items(), key=lambda x: -x[1].figures.auc):
        groups[person.verdict].append(name)
    return groups


# The terminal.

_COLOURS = {"works": "green", "weak": "yellow", "does not work": "red"}
_NARROWEST = 100  # any less, and Rich would cut digits off


def print_evaluation(evaluation: Evaluation) -> None:
    """Prints each result's table and verdicts, and then the comparisons, warnings and method."""
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = max(console.width, _NARROWEST)

    def say(text: str, style: str = "") -> None:
        console.print(printable(text), style=style, soft_wrap=True)

    for recipe, result in evaluation.results.items():
        say(f"{recipe}, {how_tested(evaluation, recipe)}", "bold")
        console.print(_table(result))
        if result.correlation:
            say(correlation_sentence(result))
        say(f"{chance_sentence(result.chance)} {least_p_sentence(result)}".strip())
        for verdict, names in people_by_verdict(result).items():
            say(f"{', '.join(names)}: {verdict.outcome}. {verdict.reason} {verdict.advice}".strip())
        for name, why in result.untested.items():
            say(f"{name}: not tested, since {why}.")
        say("")
    for comparison in evaluation.comparisons:
        say(comparison_sentence(comparison))
    for warning in evaluation.warnings:
        say(f"Warning: {warning}", "yellow")
    if is_screening(evaluation):
        say(NO_DIAGNOSIS)
    for line in (*evaluation.method, LEGEND):
        say(line, "dim")


def _table(result: Result) -> Table:
    table = Table(box=box.HORIZONTALS, pad_edge=False, padding=(0, 1, 0, 0))
    table.add_column("Person", overflow="fold")
    for heading in (*HEADINGS, "p"):
        table.add_column(heading, justify="right", no_wrap=True)
    if result.people:
        table.add_column("Verdict", no_wrap=True)
    for name, person in result.people.items():
        outcome = Text(person.verdict.outcome, _COLOURS[person.verdict.outcome])
        p_text = p_value(person.chance.p_value)
        table.add_row(Text(printable(name)), *cells(person.figures), p_text, outcome)
    if result.interval:
        table.add_section()
        p_text = p_value(result.chance.p_value)
        table.add_row("All", *cells(result.figures), p_text, style="bold")
        for label, bound in zip(("95% from", "95% to"), result.interval, strict=True):
            table.add_row(label, *cells(bound))
    return table
