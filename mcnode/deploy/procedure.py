"""One deployment, from a scenario's file to a folder that is up to date."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcnode.deploy.contents import contents, next_record
from mcnode.deploy.folder import Changes, update
from mcnode.deploy.record import Record, read_record
from mcnode.files.scenario_file import load
from mcnode.model.errors import InputError, at, printable
from mcnode.model.scenario import Scenario, check_bounded
from mcnode.splitting.cost import bisection_warning


def deploy(
    path: str,
    out: Path,
    settings: Mapping[str, Any],
    warn: Callable[[str], None],
    *,
    rotate: bool,
    force: bool,
) -> tuple[Record, Record, Changes]:
    """The folder's record before and after, and what changed. `settings` replace earlier ones."""
    scenario, earlier = load(path), read_record(out)
    record = replace(earlier, settings=replace(earlier.settings, **settings))
    if rotate and not (earlier.keys and record.settings.authenticate):
        raise InputError(f"{printable(str(out))}: it has no keys to rotate; deploy with keys first")
    with at(path):
        record = next_record(scenario, record, rotate=rotate)
        files = contents(scenario, record)
        _check_demand(scenario, warn)
    if record.settings.method == "bisection" and (warning := bisection_warning(scenario)):
        warn(warning)
    return earlier, record, update(out, files, record, force=force)


def _check_demand(scenario: Scenario, warn: Callable[[str], None]) -> None:
    try:
        check_bounded(scenario)
    except InputError:
        if all(link.capacity == math.inf for link in scenario.links):
            raise
        check_bounded(scenario, market=True)
        warn("some paths are free, so their rates are unbounded until ctl market has set prices.")
