"""`cosmobambi compare ROOT ...`: evidences, Bayes factors and parameter shifts."""

import argparse

from cosmobambi.cli.roots import ROOT_HELP, distinct_roots, read_runs
from cosmobambi.output.comparison import comparison_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("roots", nargs="+", metavar="ROOT", help=f"{ROOT_HELP}; the first is the reference")


def execute(arguments: argparse.Namespace) -> int:
    print(comparison_text(read_runs(distinct_roots(arguments.roots))))
    return 0
