"""Search for false claims of lsmor.reduce.

    python -m tests.campaign FAMILY[,FAMILY...]|all FROM TO
    python -m tests.campaign table FILE...

The first form runs the seeds from FROM up to but excluding TO, and prints one line of JSON a trial.
TRIAL_SECONDS in the environment limits the CPU time of each reduction, and is 20 by default.
The second form counts the outcomes in files of such lines. Of a repeated trial, the last record counts.
"""

import json
import os
import sys
import warnings
from collections import Counter
from pathlib import Path

from tests.campaign.trials import FAMILIES, OUTCOMES, TIGHTEST_EXPECTED, is_expected_to_be_met, run_trial


def print_trials(names, seeds):
    if unknown := [name for name in names if name not in FAMILIES]:
        sys.exit(f"there is no family {unknown[0]!r}; the families are {', '.join(FAMILIES)}")
    warnings.simplefilter("ignore")
    seconds = float(os.environ.get("TRIAL_SECONDS", 20))
    for seed in seeds:
        for name in names:
            print(json.dumps(run_trial(name, seed, seconds), default=lambda x: x.item()), flush=True)


def share_met(records):
    """Say how many of the trials that are expected to meet their tolerance truly did."""
    met = [record["outcome"] == "true" for record in records if is_expected_to_be_met(record["asked"])]
    return f"{sum(met)} of {len(met)} ({100 * sum(met) / len(met):.1f} %)" if met else "none asked"


def print_table(paths):
    lines = [line for path in paths for line in Path(path).read_text().splitlines() if line]
    records = {(record["family"], record["seed"]): record for record in map(json.loads, lines)}.values()
    groups = {}
    for record in records:
        groups.setdefault(record["family"], []).append(record)
    rows = [["family", *OUTCOMES, f"met at tol >= {TIGHTEST_EXPECTED:g}"], ["---"] * (len(OUTCOMES) + 2)]
    for name, group in (groups | {f"all {len(records)}": records}).items():
        counts = Counter(record["outcome"] for record in group)
        rows.append([name, *(str(counts[outcome]) for outcome in OUTCOMES), share_met(group)])
    for row in rows:
        print(f"| {' | '.join(row)} |")


def main(arguments):
    match arguments:
        case ["table", *paths] if paths:
            print_table(paths)
        case [names, first, end] if first.isdigit() and end.isdigit():
            print_trials(list(FAMILIES) if names == "all" else names.split(","), range(int(first), int(end)))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
