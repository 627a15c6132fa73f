"""Store the numbers of the named cases, from whichever xrfactor is imported.

    cd tests && python -m reference.store "a new case" "a corrected case"

Do this for a new case, or for a change that was meant. The file has one result on
each line, so its diff shows what moved.
"""

import json
import sys
from pathlib import Path

from reference.cases import results_of, summary

NUMBERS = Path(__file__).with_name("numbers.jsonl")
DIGITS = 9


def stored():
    """For each case, the summary of each of its results."""
    cases = {}
    for line in NUMBERS.read_text().splitlines():
        case, name, numbers = json.loads(line)
        cases.setdefault(case, {})[name] = numbers
    return cases


def rounded(number):
    return number if isinstance(number, int) else float(f"{number:.{DIGITS}g}")


def store(names):
    cases = stored()
    for case in names:
        results = results_of(case)
        cases[case] = {name: list(map(rounded, summary(each))) for name, each in results.items()}
    lines = [
        json.dumps([case, *item]) for case, results in cases.items() for item in results.items()
    ]
    NUMBERS.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    store(sys.argv[1:])
