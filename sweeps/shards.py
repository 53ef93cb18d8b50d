"""Shards: the shares of a study that the tasks of a batch array compute."""

import os
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from fastqn import _checks as check
from fastqn._errors import InputError

_MOST_SHARDS = 1_000_000


class Numbering(NamedTuple):
    """The shards run from `first`, which is 0 or 1. Shard i has the parts i modulo `shards`."""

    shards: int
    first: int

    def shards_of(self, parts: Iterable[int]) -> list[int]:
        return sorted({(part - self.first) % self.shards + self.first for part in parts})


class Shard(NamedTuple):
    number: int
    numbering: Numbering

    def parts(self, total: int) -> range:
        return range(self.number % self.numbering.shards, total, self.numbering.shards)


def parse_shard(text: str) -> Shard:
    """Read "i/n". The numbering starts from 0 unless i, or the batch scheduler, shows otherwise."""
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(text))
    if not found or not int(found[1]) <= int(found[2]) > 0:
        raise InputError(f'shard must be "i/n", with i at most n; found {check.shown(text)}')
    number, count, get = int(found[1]), int(found[2]), os.environ.get
    in_slurm = (get("SLURM_ARRAY_TASK_ID"), get("SLURM_ARRAY_TASK_MAX")) == (
        f"{number}",
        f"{count}",
    )
    # Grid Engine and LSF have no task 0.
    from_one = (
        number == count or in_slurm or f"{number}" in map(get, ("SGE_TASK_ID", "LSB_JOBINDEX"))
    )
    return Shard(number, Numbering(count, int(from_one and number > 0)))


def chosen_numbering(text: str | None, seen: Collection[Numbering]) -> Numbering | None:
    """The numbering that `--shards` gives as "n" or "first-last", completed from those `seen`."""
    if text is None:
        return max(seen) if len({each.shards for each in seen}) == 1 else None
    if not (found := re.fullmatch(r"(?:([01])-)?(\d{1,9})", text.strip())):
        raise InputError(
            f"--shards must be their number, or a range from 0 or 1; found {check.shown(text)}"
        )
    count = check.count(int(found[2]) + (found[1] == "0"), "--shards", _MOST_SHARDS)
    return Numbering(count, int(found[1] or Numbering(count, 1) in seen))
