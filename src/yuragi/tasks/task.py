"""What every task consists of: a `Job`, which is its keys, and the `Problem` that they make."""

from abc import ABC, abstractmethod
from typing import Any

from yuragi.numerics.limits import Cost
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Table
from yuragi.tables.sources import EngineWork, Offers, Sources


class Problem(ABC):
    """A job with its files read and its input checked. It holds values only, so it can be sent to another machine."""

    @property
    def spreads(self) -> bool:
        """Whether it hands the scheduler pieces that are worth spreading over workers."""
        return False

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The job as understood, for `yuragi check`."""

    @abstractmethod
    def costs(self) -> list[Cost]:
        """The stages of `solve`. Each is held against the machine's limits as soon as the job is prepared."""

    @abstractmethod
    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        """Call the solver, and put its result under the stored keys.

        A ConvergenceError is stored as the job's failure; catch it only to store what was reached as well.

        scheduler: for the solver's pieces and checkpoints.
        start: the `Outcome.start` of a similar problem, or None. It only decides where an iteration begins.
        """


class Job(Table):
    """A step is prepared only after those before it have run. So what its keys alone rule out, validators refuse."""

    task: str

    def gives(self) -> set[str]:
        """The kinds of `Products` that its result will have, as far as the keys tell."""
        return set()

    def lacks(self, offers: Offers) -> set[str]:
        """Those kinds of `gives` that it would only pass on from a `result`, which does not have them."""
        return set()

    def check_offers(self, offers: Offers) -> None:
        """Refuse keys that do not go with the kinds of products that each `result` has. Nothing has run yet."""

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        """What must be made before `prepare`, by the key of its table. Refuse here what can be refused without it."""
        return {}

    @abstractmethod
    def prepare(self, sources: Sources) -> Problem:
        """Make the models, and refuse whatever is wrong. It does no long work, since `yuragi check` calls it too."""
