"""The settings of `preset = "paper"`. docs/paper-preset.md gives the paper's symbol for each."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from ddneural.problem.validation import SettingError, Table

Search = Literal["pgd", "gan", "pso"]
_SEARCHES: tuple[Search, ...] = ("pgd", "gan", "pso")


class PaperSettings(Table):
    """A setting that is None is chosen from the plant's own scales."""

    pretraining_scale: PositiveFloat = 3.0
    input_scale: PositiveFloat | None = None
    margin: PositiveFloat | None = None
    margin_reward: PositiveFloat | None = None
    positivity_weight: PositiveFloat = 10.0
    decrease_weight: PositiveFloat | None = None
    alpha: PositiveFloat | None = None
    radius: float = Field(0.05, gt=0, lt=1)
    precision: PositiveFloat | None = None

    learning_rate: PositiveFloat = 3e-3
    controller_learning_rate: PositiveFloat | None = None
    controller_weight_decay: float = Field(0.0, ge=0)
    batches: int = Field(50, ge=1, le=10_000)
    batch_size: int = Field(300, ge=1, le=10_000)
    epochs: int = Field(2, ge=1)
    rounds: int = Field(200, ge=1)

    searches: tuple[Search, ...] = ("pgd",)
    search_steps: int = Field(60, ge=1)
    near_share: float = Field(0.3, ge=0, le=1)
    pgd_points: int = Field(600, ge=1, le=1_000_000)
    pgd_step: float = Field(0.04, gt=0, le=2)
    gan_points: int = Field(300, ge=1, le=1_000_000)
    pso_points: int = Field(1000, ge=1, le=1_000_000)
    pso_inertia: float = Field(0.5, ge=0, le=1)
    pso_own_gain: float = Field(1.5, ge=0, le=4)
    pso_swarm_gain: float = Field(1.5, ge=0, le=4)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.searches or len(set(self.searches)) < len(self.searches):
            raise SettingError(("searches",), 'must name one or more of "pgd", "gan" and "pso", each once')
        for key, field in type(self).model_fields.items():
            search = key.partition("_")[0]
            if search in _SEARCHES and search not in self.searches and getattr(self, key) != field.default:
                raise SettingError((key,), f'applies only with "{search}" in searches')
        return self
