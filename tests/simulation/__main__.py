"""Replay one seed with its trace, or run a range of seeds and sum them up."""

import argparse
import logging
import sys
import time
from collections import Counter

from tests.simulation.world import run


def sweep(seeds):
    counts, failures, began = Counter(), 0, time.process_time()
    for seed in seeds:
        try:
            counts += run(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{len(seeds):,} seeds, {failures:,} failed, in {time.process_time() - began:.0f} s of CPU time")
    for event, count in sorted(counts.items()):
        print(f"{count:>12,}  {event}")
    return failures


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int, metavar="FIRST")
    parser.add_argument("last", type=int, metavar="LAST", nargs="?")
    arguments = parser.parse_args()
    if arguments.last is None:
        logging.basicConfig(stream=sys.stdout, format="log: %(message)s")
        run(arguments.first, print)
        print(f"seed {arguments.first} holds")
    elif arguments.last < arguments.first:
        parser.error("LAST is less than FIRST")
    else:
        logging.disable()
        sys.exit(sweep(range(arguments.first, arguments.last + 1)) > 0)


if __name__ == "__main__":
    main()
