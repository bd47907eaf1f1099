"""The `scoreboard` command."""

import fnmatch
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchda import InputError
from torchda.app.config.experiment import Experiment
from torchda.app.config.loading import CONFIG_DIR, load_config
from torchda.app.output.claim import claimed
from torchda.app.output.terminal import markdown_table, short_path, title, with_error
from torchda.app.scoring.block_loop import assimilate
from torchda.app.scoring.final_scores import compare, summarize
from torchda.storage import write_json

_PASSING = ("match", "beaten", "not compared")


def scoreboard(
    config: DictConfig, folder: Path, *, overrides: Sequence[str] = (), logdir: Path | None = None
) -> float:
    """Run the experiments that carry a published score, and end with an error if any misses it."""
    with claimed(folder, config):
        return _scoreboard(config, folder)


def _scoreboard(config: DictConfig, folder: Path) -> float:
    patterns = (
        config.quick_subset
        if config.quick
        else [config.only]
        if isinstance(config.only, str)
        else config.only
    )
    names = sorted(path.stem for path in (CONFIG_DIR / "experiment").glob("*.yaml"))
    if not config.long and list(patterns) == ["*"]:
        names = [name for name in names if name not in config.long_rows]
    configs = {
        name: load_config([f"experiment={name}", f"seed={config.seed}"])
        for name in names
        if any(fnmatch.fnmatch(name, p) for p in patterns)
    }
    configs = {name: own for name, own in configs.items() if own.expected}
    if not configs:
        raise InputError(
            f"only={config.only} names no experiment with a published score: try only='standard_*'"
        )

    results: dict[str, Any] = {}
    for name, own in configs.items():
        experiment = Experiment(own)
        record = assimilate(experiment)
        results[name] = summarize(record)
        results[name]["expected"] = compare(results[name], **own.expected)
        if config.progress:
            print(f"{name}: {results[name]['expected']['verdict']}", flush=True)
        write_json(folder / "metrics.json", {"format_version": 1, "experiments": results})
        if config.figures:
            from torchda.app.output.figures import save_figures

            save_figures(record, title(experiment), folder / "figures" / name)
    table = markdown_table([_row(name, metrics) for name, metrics in results.items()])
    (folder / "table.md").write_text(table + "\n", encoding="utf-8")
    print(f"{table}\nresults in {short_path(folder)}", flush=True)
    if missed := [
        name for name, metrics in results.items() if metrics["expected"]["verdict"] not in _PASSING
    ]:
        raise SystemExit(
            f"{len(missed)} of {len(results)} experiments miss their published score: {', '.join(missed)}"
        )
    return 0.0


def _row(name: str, metrics: dict[str, Any]) -> dict[str, str]:
    expected = metrics["expected"]
    lost = expected.get("lost")
    score = "rmse_analysis_without_diverged" if lost else "rmse_analysis"
    return {
        "Experiment": name,
        "Published": f"{expected['listed']:g}",
        "DAPPER re-run": "" if expected["rerun"] is None else f"{expected['rerun']:g}",
        "torchda": with_error(metrics[score], metrics[f"{score}_stderr"]) + (" (held)" if lost else ""),
        "Diverged": f"{metrics['diverged']} of {metrics['repeats']}"
        + (f" (DAPPER: {lost[0]} of {lost[1]})" if lost else ""),
        "Verdict": expected["verdict"],
    }
