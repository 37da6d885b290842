"""Which of the tests that are marked `rotates` a quick run takes. Consecutive seeds cover them all."""

import collections
import os
import shutil
import subprocess
import zlib
from pathlib import Path


def seed():
    """`ADAJAX_SEED`, or else the number of commits."""
    if "ADAJAX_SEED" in os.environ:
        return int(os.environ["ADAJAX_SEED"])
    if not shutil.which("git"):
        return 0
    command = ["git", "rev-list", "--count", "HEAD"]
    return int(subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True).stdout or 0)


def chosen(group, cases, every, seed):
    """One in `every` of the cases. The group's name keeps groups from turning in step."""
    return cases[(seed + zlib.crc32(group.encode())) % every :: every]


def left_out(items, seed):
    """A mark on a function rotates its cases, and a mark on a module rotates all of its tests."""
    groups = collections.defaultdict(list)
    for item in items:
        for node, mark in list(item.iter_markers_with_node("rotates"))[:1]:
            groups[node.nodeid.partition("[")[0], mark.kwargs.get("every", 8)].append(item)
    taken = {item for (group, every), cases in groups.items() for item in chosen(group, cases, every, seed)}
    return [item for cases in groups.values() for item in cases if item not in taken]
