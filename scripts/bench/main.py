"""Measures a mounted 4+2 volume. Run it through scripts/bench-mount."""

import argparse
import statistics
import tempfile
from pathlib import Path

import concurrency
import limits
import rivals
from mounts import mounted

SUITES = {**limits.SUITES, "concurrency": concurrency.measure}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench-mount", description=__doc__)
    parser.add_argument("suite", nargs="?", default="rivals", choices=["rivals", *SUITES])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="on the disk to measure")
    parser.add_argument("--chart", type=Path, help="write the rivals' chart here, as SVG")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        scratch = Path(folder).resolve()
        if arguments.suite == "rivals":
            medians = rivals.measure(scratch, arguments.rounds)
            print(rivals.table(medians))
            if arguments.chart:
                arguments.chart.write_text(rivals.chart(medians))
            return
        rounds = []
        for _ in range(arguments.rounds):
            with mounted("twillfs", scratch) as site:
                rounds.append(SUITES[arguments.suite](site))
        for name in rounds[0]:
            print(f"{name}: {statistics.median(figures[name] for figures in rounds):,.2f}")


if __name__ == "__main__":
    main()
