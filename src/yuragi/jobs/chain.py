"""[[step]]: several tasks in one job, each of which may take the products of others."""

from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from yuragi.errors import InputError, located, suggest
from yuragi.jobs.group import Group, identity_of
from yuragi.jobs.outline import Entry, Outline, warnings_of_step
from yuragi.jobs.references import Outside, refuse_steps_as_files
from yuragi.jobs.single import Single
from yuragi.jobs.step_slips import check_step, check_top_level
from yuragi.record import CHAIN
from yuragi.steps.document import STEP_NAME
from yuragi.tables.sources import Sources

MOST_STEPS = 500


class Chain(Group):
    def __init__(
        self,
        data: dict[str, Any],
        make_step: Callable[[dict[str, Any]], Single | Group],
        sources: Sources,
        outside: Outside,
    ) -> None:
        """data: the job with its `step`. `make_step` checks the keys of one, without its name."""
        self.steps: dict[str, Single | Group] = {}
        tables = _named_tables(data)
        for name, keys in tables.items():
            with located(f"step.{name}"):
                check_step(name, keys)
                self.steps[name] = make_step(keys)
                for single in self.steps[name].singles():
                    refuse_steps_as_files(single.keys, sources, tables.keys() - {name})
        self.job = {"step": [{"name": name} | step.job for name, step in self.steps.items()]}
        givers = {name: step if isinstance(step, Single) else None for name, step in self.steps.items()}
        for name in self._parents_first():
            for single in self.steps[name].singles():
                single.labels.insert(0, f"step.{name}")
                single.name = name
                if single.position:
                    single.position = single.position._replace(series=name)
                single.link(givers, outside)

    def _parents(self, name: str) -> list[str]:
        references = (reference for single in self.steps[name].singles() for reference in single.references)
        return list(dict.fromkeys(reference.name for reference in references if reference.name in self.steps))

    def _parents_first(self) -> list[str]:
        try:
            return list(TopologicalSorter({name: self._parents(name) for name in self.steps}).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            path = ", which needs ".join(f"`{name}`" for name in cycle[1:])
            raise InputError(
                f"step.{cycle[0]}: it needs {path}. That is a cycle, so none of them can start. Give one of them its "
                "model in another way."
            ) from None

    @property
    def parts(self) -> list[Single | Group]:
        return list(self.steps.values())

    def settle(self, place: str) -> None:
        self.place = place
        for name, step in self.steps.items():
            if isinstance(step, Single):
                step.home = f"{place}{CHAIN}/{name}/"
            else:
                step.settle(f"{place}{CHAIN}/{name}/")

    def outline(self) -> Outline:
        entries = [
            Entry(f"{CHAIN}/{name}", identity_of(step), name, parents=self._parents(name))
            for name, step in self.steps.items()
        ]
        return Outline(CHAIN, self.job, self.inputs(), self.identity(), entries)

    @property
    def warnings(self) -> list[str]:
        return [text for name, step in self.steps.items() for text in warnings_of_step(name, step.warnings, self.steps)]

    @property
    def state(self) -> str:
        """A line for each step."""
        lines = []
        for name, step in self.steps.items():
            origin = f", from {' and '.join(parents)}" if (parents := self._parents(name)) else ""
            lines.append(f"{name} ({step.job['task']}{origin}): {step.state}")
        return "\n".join(lines)

    def describe(self) -> dict[str, str]:
        facts = {"steps": self.state}
        for name, step in self.steps.items():
            if step.singles()[0].is_ready:
                facts |= {f"{name}: {topic}": text for topic, text in step.describe().items()}
            else:
                facts[f"{name}: keys"] = "sound; its files and its cost are checked once the steps before it have run"
        return facts


def _named_tables(data: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The keys of each step, by its name."""
    check_top_level(data)
    tables = data["step"]
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("step: head each step with double brackets, [[step]], and give it a `name` and a `task`.")
    if len(tables) > MOST_STEPS:
        raise InputError(f"step: {len(tables)} steps are over the limit of {MOST_STEPS}. Use a sweep, or several jobs.")
    named: dict[str, dict[str, Any]] = {}
    for number, table in enumerate(tables):
        with located(f"step[{number}]"):
            name = _name_of(table, named)
        named[name] = {key: value for key, value in table.items() if key != "name"}
    return named


def _name_of(table: dict[str, Any], earlier: dict[str, Any]) -> str:
    if "name" not in table:
        unknown = [key for key in table if suggest(str(key), ["name"]).startswith("Did")]
        slip = f", not `{unknown[0]}`" if unknown else ""
        raise InputError(f'give this step a `name`{slip}, like name = "j". Other steps and its folder go by it.')
    name = table["name"]
    with located("name"):
        if not isinstance(name, str) or not STEP_NAME.fullmatch(name):
            raise InputError(
                f"{name!r:.70} cannot name a folder. Use up to 60 letters, digits, _, + and -, and not digits alone."
            )
        # Some file systems do not tell capitals from small letters.
        if name.casefold() in map(str.casefold, earlier):
            raise InputError(f"two steps are named `{name}`, whatever their capitals. Rename one.")
    return name
