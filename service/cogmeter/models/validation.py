"""What a model's validation found, as its bundle stores it for each layout."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    JsonValue,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

Outcome = Literal["works", "weak", "does not work"]
Split = Literal["subject", "session", "block"]


@dataclass(frozen=True)
class Verdict:
    """Whether a model works for one person, and why, in words for the user."""

    outcome: Outcome
    reason: str = ""
    advice: str = ""
    """What to try; empty if it works."""


class Validation(BaseModel):
    """One layout's entry in a manifest's `evaluation`.

    A bundle is not trusted, and its entries differ with the release and with how the model was
    made. So a field that is missing or malformed reads as None, and an unknown one is ignored.
    """

    model_config = ConfigDict(frozen=True)

    split: Split | None = None
    """What was left out of fitting."""
    folds: int | None = None
    people: int | None = None
    balanced_accuracy: float | None = None
    auc: float | None = None
    sensitivity: float | None = None
    specificity: float | None = None
    brier: float | None = None
    calibration_error: float | None = None
    withheld: float | None = None
    p_value: float | None = None
    correlation: float | None = None
    """Of ranks, between the blocks' loads and their labels, where those are numbers."""
    counted_from_s: float | None = None
    """How far into each block the estimates began to count. None if blocks were played singly."""
    verdict: Verdict | None = None
    """Only where one person was tested. A calibration on labelled blocks has no figures with it."""
    measured_on: list[str] | None = None
    """The nearby electrodes that the layout was fitted and tested on, in place of its own."""

    @field_validator("*", mode="wrap")
    @classmethod
    def _none_if_malformed(cls, value: object, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValidationError:
            return None

    @classmethod
    def read(cls, entry: JsonValue) -> Self:
        return cls.model_validate(entry if isinstance(entry, dict) else {})

    def as_entry(self) -> dict[str, JsonValue]:
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def personal_verdict(self) -> Verdict | None:
        """The verdict, if the model was tested on other sessions or blocks of its own person."""
        return self.verdict if self.split in ("session", "block") else None
