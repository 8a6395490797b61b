"""Runs the workloads on twillfs and its rivals in turn, and prints the medians."""

import json
import statistics
import sys
from pathlib import Path

from mounts import FILESYSTEMS, mounted
from workloads import run_all

Medians = dict[str, dict[str, float]]


def measure(scratch: Path, rounds: int) -> Medians:
    results: dict[str, list[dict[str, float]]] = {name: [] for name in FILESYSTEMS}
    for _ in range(rounds):
        for name, runs in results.items():
            with mounted(name, scratch) as site:
                # In one process, GlusterFS does not list the files that it has stored.
                runs.append(run_all(site.mountpoint, small_files=name != "gluster"))
            rounded = {workload: round(rate) for workload, rate in runs[-1].items()}
            print(name, json.dumps(rounded), file=sys.stderr)
    return {
        workload: {
            name: statistics.median(rates[workload] for rates in runs)
            for name, runs in results.items()
            if workload in runs[0]
        }
        for workload in results["twillfs"][0]
    }


def table(medians: Medians) -> str:
    rows = [["", *FILESYSTEMS], ["---"] + ["---:"] * len(FILESYSTEMS)]
    for workload, rates in medians.items():
        ours = rates["twillfs"]
        cells = {name: f"{rate:,.0f} ({ours / rate:.2f}x)" for name, rate in rates.items()}
        cells["twillfs"] = f"{ours:,.0f}"
        rows.append([workload, *(cells.get(name, "") for name in FILESYSTEMS)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def chart(medians: Medians) -> str:
    """One panel for each workload, scaled to its fastest filesystem."""
    shapes = []
    for panel, (workload, rates) in enumerate(medians.items()):
        left, top = 16 + panel % 2 * 380, 26 + panel // 2 * 112
        shapes.append(f'<text x="{left}" y="{top}" font-weight="bold">{workload}</text>')
        for row, (name, rate) in enumerate(rates.items()):
            y, width = top + 9 + row * 20, round(230 * rate / max(rates.values()))
            colour = "#1f6feb" if name == "twillfs" else "#a8b1bb"
            shapes += [
                f'<text x="{left}" y="{y + 12}">{name}</text>',
                f'<rect x="{left + 66}" y="{y}" width="{width}" height="15" fill="{colour}"/>',
                f'<text x="{left + 71 + width}" y="{y + 12}">{rate:,.0f}</text>',
            ]
    height = 16 + (len(medians) + 1) // 2 * 112
    font = 'font-family="sans-serif" font-size="13"'
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="770" height="{height}" {font}>',
        '<rect width="100%" height="100%" fill="white"/>',
        *shapes,
        "</svg>\n",
    ])
