"""`IndependentModelList` and `ModelListGP`: each member is read by its own family."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.copying.wrappers import Members, members_of
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import JoinedLayout
from ..adapter.requirements import refuse
from ..errors import FileFormatError
from ..files.format import State
from .base import Family, Request, family_named


class ModelList(Family, kind="list"):
    """The outputs of all `members` side by side. They take the same inputs, and may have different rows."""

    def __init__(self, members: list[Family]) -> None:
        self.members, self.trend = members, members[0].trend
        architecture = Members([member.architecture for member in members])
        if any(member.layout.leading for member in members):
            refuse(
                architecture, "a member of the list is a batch of models. Calibrate each member by itself."
            )
        outputs = [output for member in members for output in member.outputs]
        self.notes = list(dict.fromkeys(note for member in members for note in member.notes))
        self.cautions = [caution for member in members for caution in member.cautions]
        super().__init__(architecture, JoinedLayout([member.layout for member in members]), outputs)

    @staticmethod
    def requests(count: int, request: Request) -> list[Request]:
        """The request for each of `count` members. A list of sets of labels gives each its own groups."""
        groups = request.groups
        is_for_each = (
            isinstance(groups, (list, tuple))
            and len(groups) == count
            and all(
                labels is None or (hasattr(labels, "__len__") and not isinstance(labels, str))
                for labels in groups
            )
        )
        each = groups if is_for_each and isinstance(groups, (list, tuple)) else [groups] * count
        return [request._replace(groups=labels, allow_missing=True) for labels in each]

    def state(self) -> State:
        return {"members": [{"family": member.kind, **member.state()} for member in self.members]}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        models, saved = members_of(model) or [], state["members"]
        if len(models) != len(saved):
            raise FileFormatError(
                f"The file holds a list of {len(saved)} models, and the given {type(model).__name__} has "
                "another architecture. Build the model as it was built for training."
            )
        return cls(
            [
                family_named(entry["family"]).restore(entry, member, trend, device)
                for entry, member in zip(saved, models, strict=True)
            ]
        )

    def by_point(self, columns: Sequence[Tensor]) -> list[Tensor]:
        remaining = iter(columns)
        return [
            row
            for member in self.members
            for row in member.by_point([next(remaining) for _ in member.outputs])
        ]

    def warn_about_data(self) -> None:
        for member in self.members:
            member.warn_about_data()

    def warn_about_model(self) -> None:
        for member in self.members:
            member.warn_about_model()
