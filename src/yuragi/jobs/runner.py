"""Running a plan, one generation of steps after another; and surveying it without running anything."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from yuragi.catalogue import are_current
from yuragi.errors import InputError, collect_warnings, warn
from yuragi.jobs.group import Group
from yuragi.jobs.outline import OUTLINE, write_outline
from yuragi.jobs.plan import Plan
from yuragi.jobs.single import Single
from yuragi.jobs.sweep import Sweep
from yuragi.record import CHAIN, Record
from yuragi.steps import Scheduler, document, ownership
from yuragi.steps.cluster import Cluster
from yuragi.steps.identity import without_unset
from yuragi.steps.scheduler import outdated_message
from yuragi.steps.step import Attempt, Step
from yuragi.steps.store import Store


def generations(plan: Plan) -> list[list[Single]]:
    """Each takes products only from those before it, so its members may run at once."""
    singles = plan.singles_in_turn()
    levels: list[list[Single]] = [[] for _ in singles]
    for single in singles:
        levels[single.generation].append(single)
    return [level for level in levels if level]


def prepare_first(plan: Plan) -> None:
    """Prepare all that waits for nothing, so that it is refused before a worker starts or a folder is made."""
    for single in generations(plan)[0]:
        single.list_engine_work()
        if not single.engine_steps:
            single.prepare({})
    for group in _groups(plan):
        if isinstance(group, Sweep):
            group.require_time()


def survey(plan: Plan, store: Store) -> None:
    """After `prepare_first`: note what the store holds, and prepare whatever needs no more than that."""
    for generation in generations(plan):
        for single in generation:
            if single.is_ready:
                _survey_one(single, store)


def _survey_one(single: Single, store: Store) -> None:
    if single.engine_work is None:
        single.list_engine_work()
    made = {step: _stored(single, key, step, store) for key, step in single.engine_steps.items()}
    if _is_unprepared(single) and all(made.values()):
        single.prepare({step: Attempt(record) for step, record in made.items() if record})
    if single.step and single.step.place:
        single.record = _stored(single, "", single.step, store)


def _stored(single: Single, key: str, step: Step, store: Store) -> Record | None:
    state, stored = store.look_up(step.place or "", step.blank)
    single.states[key] = state
    return store.read(stored, whole=False) if stored and state == "stored" else None


def claim(plan: Plan, store: Store, singles: Iterable[Single] | None = None) -> None:
    """Refuse, with what is known by now, a folder in which this job would replace something of value.

    singles: those that were prepared since the last claim; by default all.
    """
    inputs = [file for single in plan.singles() for file in single.blank.inputs]
    ownership.require_not_source((store.root / (part.place or "") for part in _parts(plan)), inputs)
    if store.force:
        return
    for group in reversed(_groups(plan)):
        if singles is None or group.identity():  # until that is known, there is nothing new to compare
            ownership.claim(store.root / group.place, group.outline().blank(), is_part=bool(group.place))
    for single in plan.singles() if singles is None else singles:
        if not single.is_point:  # its folder is named by its content
            ownership.claim(store.root / (single.place or ""), single.blank, is_part=single.place is not None)


def run(plan: Plan, store: Store | None, cluster: Cluster | None) -> Record:
    """After `prepare_first`: the record of the whole job, stored if there is a store. The caller holds its lock."""
    began = time.perf_counter()
    preparing = sum(single.blank.seconds for single in plan.singles())
    corrects_whole = store is not None and _holds_outdated(store, plan)
    if store:
        claim(plan, store)  # again, now that the folder is locked
    with collect_warnings() as notices:
        for generation in generations(plan):
            _run_generation(plan, [single for single in generation if single.is_ready], store, cluster)
        if corrects_whole and not notices:  # the scheduler tells of steps and points, but it looks up no whole job
            warn(outdated_message([plan.job.get("task", CHAIN)]))
    whole = _gathered(plan, store)
    record = replace(whole, warnings=[*notices, *whole.warnings])
    record.seconds = preparing + time.perf_counter() - began
    if store:
        _store_whole(record, "", store)
    return record


def _gathered(plan: Plan, store: Store | None) -> Record:
    """The record of the whole. Those of the groups inside it are stored on the way."""
    if isinstance(plan, Single) and plan.error:
        raise plan.error  # a plain job that was refused has nothing to keep
    for group in _groups(plan):
        record = group.gather()
        if store and group.place:
            _store_whole(record, group.place, store)
    assert plan.record is not None
    return plan.record


def first_refusal(plan: Plan) -> Exception | None:
    """What stopped a step, other than a failure to converge. In a sweep that is only the failure of one point."""
    for single in plan.singles():
        if single.error and single.position is None:
            return single.located_refusal(single.error) if isinstance(single.error, InputError) else single.error
    return None


def _run_generation(plan: Plan, singles: Sequence[Single], store: Store | None, cluster: Cluster | None) -> None:
    scheduler = Scheduler(store, cluster)
    if unprepared := [single for single in singles if _is_unprepared(single)]:
        _prepare(unprepared, scheduler)
        if store:
            claim(plan, store, unprepared)
    if store:
        _store_prepared(plan, singles, store)
    by_step = {single.step: single for single in singles if single.step}
    title = "Sweep" if any(single.position for single in singles) else "Steps"
    for step, attempt in scheduler.solve(title, list(by_step)):
        by_step[step].finish(attempt.record, attempt.error)


def _prepare(singles: Sequence[Single], scheduler: Scheduler) -> None:
    """The engines' work of all of them is spread together, and what they share is done once."""
    for single in singles:
        if single.engine_work is None:
            with single.failing_alone():
                single.list_engine_work()
    done = dict(scheduler.solve("Engine runs", [step for single in singles for step in single.engine_steps.values()]))
    for single in filter(_is_unprepared, singles):
        with single.failing_alone():
            single.prepare(done)


def _store_prepared(plan: Plan, singles: Sequence[Single], store: Store) -> None:
    """The outlines by which a killed job opens, and the steps that failed while they were prepared."""
    for group in _groups(plan):
        write_outline(group.outline(), store.root / group.place)
    for single in singles:
        if single.record and single.place:
            store.save(single.record, single.place)


def _holds_outdated(store: Store, plan: Plan) -> bool:
    """Whether the folder has this job's answer, as a version gave it that has since been corrected."""
    stored = document.read_if_sound(store.root)
    if stored is None or not stored.record.converged or are_current(stored.record.revisions):
        return False
    return without_unset(stored.record.job) == without_unset(plan.job)


def _store_whole(record: Record, place: str, store: Store) -> None:
    store.save(record, place)
    with ownership.writing_to(store.root / place):
        Path(store.root, place, OUTLINE).unlink(missing_ok=True)


def _groups(plan: Plan) -> list[Group]:
    """The inner ones first."""
    return list(plan.groups()) if isinstance(plan, Group) else []


def _parts(plan: Plan) -> list[Plan]:
    """All that has a folder of its own."""
    return [*_groups(plan), *plan.singles()]


def _is_unprepared(single: Single) -> bool:
    return single.step is None and single.record is None
