"""Reads the figures of scripts/bench-scale, and prints the median of each at both sizes."""

import statistics
import sys


def main() -> None:
    figures: dict[str, dict[str, list[float]]] = {}
    for line in sys.stdin:
        if "figure\t" in line:
            _, name, size, value = line.split("\t")
            figures.setdefault(name, {}).setdefault(size, []).append(float(value))
    print(f"{'':60}{'small':>12}{'large':>12}{'ratio':>8}")
    for name, sizes in figures.items():
        small, large = (statistics.median(sizes.get(size, [0])) for size in ("small", "large"))
        ratio = f"{large / small:.2f}" if small and large else ""
        print(f"{name:60}{small:12,.2f}{large:12,.2f}{ratio:>8}")


if __name__ == "__main__":
    main()
