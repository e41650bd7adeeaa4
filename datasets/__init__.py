"""Simulated examples and the scripts that make them. Installed as `npsa.datasets`."""

from pathlib import Path


def infusion() -> tuple[Path, Path]:
    """The data file and the model file of a small study: 20 patients, each given 500 mg over an hour."""
    return Path(__file__).with_name("infusion.csv"), Path(__file__).with_name("infusion.txt")
