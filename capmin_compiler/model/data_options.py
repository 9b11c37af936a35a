"""How data meets a model.

`compile` stores these options, and any later command may replace them.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Self, get_args

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.records import parse
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.labels import read_classes
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.scoring import Measure, Scorer
from capmin_compiler.ops.errors import OptionError, require


@dataclass(frozen=True)
class DataOptions:
    """None leaves an option as the model has it."""

    input_range: str | Sequence[float] | None = None
    bgr: bool | None = None
    classes: PathLike | Sequence[object] | None = None
    score: str | None = None
    label: str | None = None
    measure: Measure | None = None

    @classmethod
    def taken_from(cls, settings: dict[str, Any]) -> Self:
        """They are removed from a caller's keywords."""
        return cls(**{one.name: settings.pop(one.name, None) for one in fields(cls)})

    def _range(self) -> Sequence[float] | None:
        if not isinstance(self.input_range, str):
            return self.input_range
        try:
            low, high = map(float, self.input_range.split(":"))
        except ValueError:
            raise OptionError(
                "--input-range must be two numbers such as 0:255 or -1:1, not"
                f" {self.input_range!r}."
            ) from None
        return low, high

    def applied(self, model: LoweredModel) -> LoweredModel:
        require(
            self.measure in (None, *get_args(Measure)),
            f"--measure must be accuracy or r2, not {self.measure!r}.",
        )
        design, given = model.design, {"input_range": self._range(), "bgr": self.bgr}
        changes = {name: value for name, value in given.items() if value is not None}
        preprocessing = parse(Preprocessing, asdict(design.preprocessing) | changes)
        for spec in model.inputs:
            preprocessing.check(spec)
        model = model.with_design(
            preprocessing=preprocessing,
            classes=design.classes if self.classes is None else read_classes(self.classes),
            measure=self.measure or design.measure,
            score=self.score or design.score,
            label_column=design.label_column if self.label is None else str(self.label),
        )
        Scorer.of(model.graph(), model.design.score)  # refuses an output that is not there
        return model
