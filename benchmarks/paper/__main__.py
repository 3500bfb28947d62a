"""python -m benchmarks.paper [STAGE ...]: make the runs of docs/paper.md, then the page."""

import argparse

from benchmarks.paper import page, runs

STAGES = {
    "toys": runs.toys,
    "rosenbrock10": runs.rosenbrock10,
    "analyses": runs.analyses,
    "stand-in": runs.stand_in,
    "followup": runs.followup,
    "camb": runs.paper_on_camb,
    "page": page.write,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=f"{', '.join(STAGES)} (default: all)")
    stages = parser.parse_args().stages or list(STAGES)
    if unknown := set(stages) - set(STAGES):
        parser.error(f"no such stage: {', '.join(sorted(unknown))}")
    for stage in stages:
        STAGES[stage]()


if __name__ == "__main__":
    main()
