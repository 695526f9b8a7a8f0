"""Identity, store and workers for any piece of work.

A solver that has independent pieces, or that runs for long, takes a `scheduler`. By default that is `HERE`, which does
each piece at once and keeps nothing. One from `open_scheduler` spreads the pieces over workers, and stores them, so
that the same call goes on from where a killed one ended.
"""

from yuragi.steps.checkpoint import Checkpoint
from yuragi.steps.scheduler import HERE, Scheduler, open_scheduler

__all__ = ["HERE", "Checkpoint", "Scheduler", "open_scheduler"]
