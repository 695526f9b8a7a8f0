"""What a sweep and a job of steps have in common: their result is gathered from those of their parts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from yuragi.jobs.outline import Outline
from yuragi.jobs.single import Single
from yuragi.record import Record
from yuragi.steps.identity import job_identity


class Group(ABC):
    job: dict[str, Any]  # with every default filled in
    place: str = ""  # its folder below the output folder, ending in "/"; empty for the job as a whole
    record: Record | None = None

    @property
    @abstractmethod
    def parts(self) -> "Sequence[Single | Group]": ...

    @abstractmethod
    def settle(self, place: str) -> None:
        """Take this folder, and give each part one inside it."""

    @abstractmethod
    def outline(self) -> Outline:
        """As far as it is known by now."""

    @property
    @abstractmethod
    def warnings(self) -> list[str]:
        """What was said while its parts were prepared."""

    @property
    @abstractmethod
    def state(self) -> str:
        """How much of it is stored, in words."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """For `yuragi check`."""

    def singles(self) -> list[Single]:
        return [single for part in self.parts for single in part.singles()]

    def singles_in_turn(self) -> list[Single]:
        """The same, in the order in which they are best solved."""
        return [single for part in self.parts for single in part.singles_in_turn()]

    def groups(self) -> Iterator["Group"]:
        """Those inside it, and then itself."""
        for part in self.parts:
            if isinstance(part, Group):
                yield from part.groups()
        yield self

    def inputs(self) -> list[dict[str, str]]:
        return list({file["path"]: file for single in self.singles() for file in single.blank.inputs}.values())

    def identity(self) -> str:
        """Empty until that of every part is known."""
        identities = [single.blank.identity for single in self.singles()]
        if not all(identities):
            return ""
        return job_identity(self.job, [], {str(number): identity for number, identity in enumerate(identities)})

    def gather(self) -> Record:
        """Its record, once the groups inside it have theirs."""
        self.record = self.outline().gathered([part.record for part in self.parts])
        return self.record


def identity_of(part: Single | Group) -> str:
    return part.blank.identity if isinstance(part, Single) else part.identity()
