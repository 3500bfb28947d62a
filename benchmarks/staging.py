"""The command line of a benchmark that runs in stages."""

import argparse
from collections.abc import Callable, Mapping


def run_stages(module: str, description: str, stages: Mapping[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=f"{', '.join(stages)} (default: all)")
    chosen = parser.parse_args().stages or list(stages)
    if unknown := set(chosen) - set(stages):
        parser.error(f"no such stage: {', '.join(sorted(unknown))}")
    for stage in chosen:
        stages[stage]()
