"""`streamd backtest`."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from connectors.errors import InputError
from connectors.wording import counted
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from streamd.alerts.backtest import Trial
    from streamd.config import Config

_VALUE = re.compile(r'(?:\[[^\]]*\]|"[^"]*"|[^,])+')  # a list or a quoted text may hold commas


@taking("window", *ANALYSIS, "scheduler", *INPUT, *CONFIG)
def backtest(
    shared: Shared,
    files: FilesOrReplay,
    sweep: Annotated[str, Option(metavar="KEY=A,B,C", help="A setting, and the values to try.")],
    labels: Annotated[
        Path | None,
        Option(metavar="FILE", help="Labelled addresses, or a state folder with your verdicts."),
    ] = None,
    rule: Annotated[
        str | None,
        Option(metavar="NAME", help="The rule to score; by default the swept one, or else all."),
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a page with plots, as HTML.")
    ] = None,
) -> None:
    """Try the values of a setting on history: CSV of alerts, pages, precision and recall."""
    from connectors.watchlists import ListLoader
    from streamd.cli.reading import load_lists, note, refuse_replays
    from streamd.compute.announce import announce_compilation
    from streamd.compute.signals import Signals
    from streamd.replay.job import ReplayJob, ReplayProgress
    from streamd.replay.progress import show_progress
    from streamd.replay.sweep import Sweep, run_sweep

    refuse_replays(files)
    key, values = _parsed(sweep)
    configs = {value: shared.config({key: value}) for value in values}
    rule = _scored_rule(rule, key, list(configs.values()))
    if report and (report.is_dir() or not report.absolute().parent.is_dir()):
        raise InputError(f"--report needs a file in a folder that exists, not {report}")
    known, others_are_benign, facts = _labels(labels)
    for fact in facts:
        note(fact)
    loader, lists, jobs = ListLoader(note), None, {}
    for value, config in configs.items():
        if lists is None or key.startswith("watch."):
            lists = load_lists(loader, config)
        jobs[value] = ReplayJob(files, Path(), config, tuple(lists.tags), known, lists.own)
    signals = Signals(lambda: note("stopping after this batch; a second signal ends it at once"))
    if not configs[values[0]].recompute.scheduler:
        signals.catch_stop()
    announce_compilation(note, rehearse=False)
    with show_progress() as advance:
        progress = ReplayProgress(note, advance, lambda: signals.stop, loader.check_batch)
        trials = run_sweep(Sweep(jobs, rule, others_are_benign), progress)
    _print(trials, is_labelled=known is not None)
    if report:
        from streamd.web.report.backtest import write_backtest

        write_backtest(report, key, trials, [*(Path(file).name for file in files[:3]), *facts])


def _parsed(sweep: str) -> tuple[str, list[str]]:
    key, _, text = sweep.partition("=")
    values = [value.strip() for value in _VALUE.findall(text) if value.strip()]
    if not (key.strip() and values):
        raise InputError(f'--sweep takes KEY=A,B,C, not "{sweep}"')
    return key.strip(), list(dict.fromkeys(values))


def _scored_rule(given: str | None, key: str, configs: Sequence[Config]) -> str:
    swept = re.match(r"rules\.(?:custom\.)?([^.]+)\.", key)
    rule, rules = given or (swept[1] if swept else "all"), configs[0].alerting.rules
    if rule != "all" and rule not in rules:
        raise InputError(f"there is no rule {rule}; choose from all, {', '.join(rules)}")
    if rule != "all" and not any(config.alerting.rules[rule].enabled for config in configs):
        table = f"rules.custom.{rule}" if rule in configs[0].rules.custom else f"rules.{rule}"
        raise InputError(f"the rule {rule} is off; add --set {table}.enabled=true")
    return rule


def _labels(path: Path | None) -> tuple[Mapping[str, bool] | None, bool, list[str]]:
    """The labels, whether every other address counts as benign, and a phrase that says so."""
    from connectors.watchlists import load_labels
    from streamd.replay.folder import is_replay
    from streamd.replay.takeover import STATE
    from streamd.state.verdicts import verdicts_in

    if path is None:
        return None, False, ["no --labels, so no precision or recall"]
    if path.is_dir():
        labels = verdicts_in(path / STATE if is_replay(path) else path)
    else:
        labels = load_labels(path)
    illicit = sum(labels.values())
    is_list = illicit == len(labels) and not path.is_dir()
    benign = "all others count as benign" if is_list else f"{len(labels) - illicit:,} benign"
    counts = f"{counted(illicit, 'address', 'addresses')} labelled illicit, {benign}"
    return labels, is_list, [f"{path.absolute().name}: {counts}"]


def _print(trials: Sequence[Trial], *, is_labelled: bool) -> None:
    """A share that is undefined is an empty cell."""
    import csv

    from streamd.cli.reading import note

    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(("value", "alerts", "pages", "precision", "recall"))
    for value, it, *_ in trials:
        shares = ("" if share is None else f"{share:.6g}" for share in (it.precision, it.recall))
        table.writerow((value, it.alerts, it.pages, *shares))
    sys.stdout.flush()
    for text in dict.fromkeys(text for it in trials for text in it.notes):
        note(f"at {', '.join(it.value for it in trials if text in it.notes)}: {text}")
    flagged = [it.result for it in trials if it.result.nodes]
    if is_labelled and flagged and not any(it.illicit for it in flagged):
        note("no flagged address is labelled illicit; check that the labels are of this log")
