"""Regenerates the papers' tables and figures from real runs."""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from memtorch_eqprop._errors import check_choice
from memtorch_eqprop.cli.sweep import add_worker_arguments
from memtorch_eqprop.papers import PAPERS
from memtorch_eqprop.papers.lab import Lab
from memtorch_eqprop.papers.report import Report
from memtorch_eqprop.sweeps.grid import Runner
from memtorch_eqprop.sweeps.output import Output

_PAGES = ("index.html", "results.md")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)} (default: all)")
    add("--quick", action="store_true", help="one seed, fewer points and shorter runs")
    add(
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="DIR",
        help="default: reproduction",
    )
    add("--data.root", dest="root", type=Path, metavar="DIR", help="where data sets live")
    add_worker_arguments(parser)


def run(given: argparse.Namespace) -> None:
    for name in given.papers:
        check_choice("paper", name, PAPERS)
    chosen = [PAPERS[name] for name in dict.fromkeys(given.papers or PAPERS)]
    output = Output("reproduce", given.output)
    for name in _PAGES:  # those of a release that kept no record are known by their title
        if not output.recorded and b"The papers beside our runs" in (page := output.read(name)):
            output.adopt(name, page)
    start = time.perf_counter()
    # An exhibit mostly waits for its sweeps. With a thread for each, the workers never run dry.
    with (
        output.claimed(_PAGES),
        ThreadPoolExecutor(sum(len(p.EXHIBITS) for p in chosen)) as pool,
        Runner(given.output, given.workers, given.ray) as runner,
    ):
        lab = Lab(runner, given.root and str(given.root), given.quick)
        started = {
            paper.CITATION: {
                title: pool.submit(lab.build, e) for title, e in paper.EXHIBITS.items()
            }
            for paper in chosen
        }
        papers = {c: {title: e.result() for title, e in own.items()} for c, own in started.items()}
        report = Report(papers, lab.seeds, given.quick, runner.errors())
        notes = runner.notes()
        for name in _PAGES:
            output.write(name, report.render(name))

    print(f"\n{report.tally()} It took {(time.perf_counter() - start) / 60:.1f} minutes.")
    for note in dict.fromkeys(e.note for own in papers.values() for e in own.values() if e.skipped):
        print(f"Skipped. {note}")
    print(*notes, f"Open {given.output / 'index.html'}", sep="\n")
    if report.errors:
        sys.exit(f"{len(report.errors)} trials failed. The first: {report.errors[0]}")
