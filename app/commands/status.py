"""`brsl status`: what each unit is doing, and why it is not predicting."""

import argparse
import json
import sys

from app.commands.arguments import unit_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument("--unit", metavar="U", type=unit_name, help="only this unit")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant
    from app.upkeep.status_report import StatusReport
    from app.upkeep.status_text import status_text

    report = StatusReport(load_plant(args.plant), args.unit).read()
    # Both spell out whatever a terminal would act on, or cannot show.
    text = json.dumps(report, indent=2) if args.json else status_text(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0
