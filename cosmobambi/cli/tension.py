"""`cosmobambi tension JOINT A B`: how well two data sets agree."""

import argparse
import json
from pathlib import Path

from cosmobambi.cli.roots import ROOT_HELP
from cosmobambi.errors import NOT_VERIFIED
from cosmobambi.evidence.tension import tension
from cosmobambi.output import read_result
from cosmobambi.output.comparison import tension_text
from cosmobambi.output.record import to_plain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("joint", type=Path, metavar="JOINT", help=f"the run on both data sets: {ROOT_HELP}")
    parser.add_argument("a", type=Path, metavar="A", help="the run on the first data set alone")
    parser.add_argument("b", type=Path, metavar="B", help="the run on the second data set alone")
    parser.add_argument("--json", action="store_true", help="print the statistics as JSON")


def execute(arguments: argparse.Namespace) -> int:
    joint, a, b = map(read_result, (arguments.joint, arguments.a, arguments.b))
    found = tension(joint, a, b)
    print(json.dumps(to_plain(found), indent=1) if arguments.json else tension_text(found, joint, a, b))
    return 0 if found.verified else NOT_VERIFIED
