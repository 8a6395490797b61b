"""Runs other programs."""

import os
import subprocess
from pathlib import Path


def run(*command: str | Path) -> str:
    """Returns standard output. Standard error is shown only on failure."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{command} exited {done.returncode}: {done.stderr}")
    return done.stdout


def twillfs(*arguments: str | Path) -> str:
    return run(os.environ["TWILLFS"], *arguments)


def compiled(name: str, folder: Path) -> Path:
    """Builds one of the C programs beside this file, unless the folder has it."""
    if not (folder / name).exists():
        run("cc", "-O2", "-o", folder / name, Path(__file__).with_name(f"{name}.c"))
    return folder / name
