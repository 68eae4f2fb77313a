"""The long run: `python -m tests.faults [--faults N] [--seed S] [--brokers 1|3]`."""

import argparse
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

from app.cli import BLAS_THREAD_VARIABLES


def parse_arguments():
    from tests.faults.kinds import KINDS, kinds_for, plan
    from tests.faults.release import why_no_release
    from tests.faults.upgrade import rolling_upgrade

    by_name = {kind.__name__: kind for kind in KINDS}
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    add = parser.add_argument
    add("--faults", type=int, default=100, help="how many to inject (default: 100)")
    add("--seed", type=int, default=0)
    add("--brokers", type=int, choices=(1, 3), default=3, help="default: 3")
    add("--only", nargs="+", choices=by_name, metavar="KIND", help="inject just these, in order")
    add("--without", nargs="+", choices=by_name, metavar="KIND", default=(), help="leave these out")
    add("--totals", type=Path, metavar="FILE", help="add this run to those in a file, and print their sum")
    args = parser.parse_args()
    possible = [kind for kind in kinds_for(args.brokers) if kind.__name__ not in args.without]
    if refused := [name for name in args.only or () if by_name[name] not in possible]:
        parser.error(f"{refused[0]} needs --brokers 3, or is also under --without")
    if not possible:
        parser.error("--without leaves no fault")
    args.kinds = (
        [by_name[name] for name in args.only] if args.only else plan(possible, args.faults, args.seed)
    )
    if rolling_upgrade in args.kinds and (reason := why_no_release()):
        parser.error(f"{reason}; or add --without rolling_upgrade")
    return args


def main():
    # Before NumPy loads, so that the backtest in this process sums as the workers do.
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
    from app.broker.tether import interruptible
    from tests.faults.quick_java import share_classes
    from tests.faults.run import run_faults

    args = parse_arguments()
    # These would point the run at a real cluster.
    for name in ("BRSL_BROKERS", "BRSL_BUILTIN_CLUSTER"):
        os.environ.pop(name, None)
    directory = Path(tempfile.mkdtemp(prefix="brsl-faults-"))
    print(f"Logs are in {directory}, which is kept if the run fails.", flush=True)
    with interruptible():
        share_classes()
        totals = run_faults(args.kinds, args.seed, directory, args.brokers, partial(print, flush=True))
    shutil.rmtree(directory)
    print(totals)
    if args.totals:
        print(f"\nAll runs in {args.totals}:", totals.added_to(args.totals), sep="\n")


main()
