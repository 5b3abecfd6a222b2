"""Judge the default sampler on many cases, and append one JSON line for each to a file."""

import argparse
import json
import logging
import time
from pathlib import Path

from tests.judge.families import FAMILIES, case, family_of
from tests.judge.known import KNOWN, known
from tests.judge.marginals import UnverifiedReference
from tests.judge.references import reference
from tests.judge.verdict import judge


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.judge", description=__doc__)
    parser.add_argument("--cases", default="0:0", help="a range such as 0:300, or one number")
    parser.add_argument("--step", type=int, default=1)
    parser.add_argument("--family", choices=[family.__name__ for family in FAMILIES])
    parser.add_argument("--known", nargs="*", choices=list(KNOWN), help="all, or those named")
    parser.add_argument("--determinant", default="auto", choices=["auto", "exact", "pseudofermion"])
    parser.add_argument("--references-only", action="store_true")
    parser.add_argument("--cache", type=Path, help="a folder for the references")
    parser.add_argument("--out", type=Path, required=True, help="its cases are skipped")
    return parser.parse_args()


def chosen(options):
    if options.known is not None:
        yield from map(known, options.known or KNOWN)
    first, _, last = options.cases.partition(":")
    for index in range(int(first), int(last or int(first) + 1), options.step):
        if options.family in (None, family_of(index).__name__):
            yield case(index)


def examine(each, options):
    start = time.perf_counter()
    try:
        exact = reference(each, options.cache)
    except UnverifiedReference as error:
        return {"verdict": "unverified", "error": str(error)}
    report = {
        "reference_seconds": round(time.perf_counter() - start, 1),
        "reference_worth": round(min(marginal.worth for marginal in exact.values())),
    }
    if options.references_only:
        return {"verdict": "reference"} | report
    return judge(each, exact, options.determinant) | report


def summarise(line):
    if "error" in line:
        detail = line["error"][:200]
    elif "p" in line:
        detail = (
            "{parameter} has {share:.1%} below its {level:.0%} quantile (p = {p:.1g}), ESS {ess}, "
            "R-hat {r_hat}, {divergent:.1%} divergent, stay {longest_stay}, {seconds} s"
        ).format(**line)
    else:
        detail = "worth {reference_worth} draws, {reference_seconds} s".format(**line)
    return "{case:>4} {family:<17} N={size:<5} {verdict:<10} ".format(**line) + detail


def main():
    options = parse()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    # A line of another route, or of a reference alone, does not settle a case.
    route = None if options.references_only else options.determinant
    earlier = options.out.read_text().splitlines() if options.out.exists() else []
    done = {line["case"] for line in map(json.loads, earlier) if line["determinant"] == route}
    for each in chosen(options):
        if each.name in done:
            continue
        line = {"case": each.name, "family": each.family, "size": each.size, "determinant": route}
        line |= examine(each, options) | {"description": each.description}
        with options.out.open("a") as file:
            print(json.dumps(line), file=file)
        print(summarise(line), flush=True)


if __name__ == "__main__":
    main()
