"""Finish the runs that a folder lacks, then write the table, the summary and the figures."""

from contextlib import closing
from functools import partial
from itertools import groupby
from pathlib import Path

from ..base.storage import replacing
from .execution import Outcome, execute, warm_up
from .figures import write_figures
from .folder import Folder
from .scores import score
from .settings import StudySettings
from .tables import summary, write_results
from .workers import Failure, distribute


def conduct(
    settings: StudySettings, path: Path, *, workers: int, retry_failed: bool = False
) -> int:
    """Run or resume the study in ``path``, and return the number of failed runs."""
    folder = Folder(path, settings)
    runs = settings.runs()
    missing = [
        run for run in runs if not (outcome := folder.load(run)) or (retry_failed and outcome.error)
    ]
    plan = f"{len(missing)} of {len(runs)} runs to do in {path}"
    if missing and settings.seconds:
        plan += f", about {len(missing) * settings.seconds / workers / 60:.1f} min"
    print(plan, flush=True)

    answers = distribute(partial(execute, settings), missing, workers, partial(warm_up, settings))
    with closing(answers):
        for count, (run, answer) in enumerate(answers, len(runs) - len(missing) + 1):
            outcome = Outcome(error=answer.message) if isinstance(answer, Failure) else answer
            folder.save(run, outcome)
            print(f"[{count}/{len(runs)}] {run.name}: {_describe(outcome)}", flush=True)

    # One instance at a time: the unbounded fronts of a whole study need not fit in memory.
    rows, failures = [], 0
    for _, group in groupby(runs, lambda run: (run.problem, run.n)):
        outcomes = {run: outcome for run in group if (outcome := folder.load(run))}
        rows += score(outcomes)
        failures += sum(bool(outcome.error) for outcome in outcomes.values())
    write_results(rows, path / "results.csv")
    text = summary(rows, settings)
    with replacing(path / "summary.md") as file:
        file.write(text.encode())
    write_figures(rows, path)
    print(f"\n{text}\nWrote results.csv, summary.md and figure2.png to figure4.png in {path}")
    return failures


def _describe(outcome: Outcome) -> str:
    if outcome.error:
        return f"failed: {outcome.error.splitlines()[-1]}"
    return f"{len(outcome.values)} points, {outcome.steps} steps, {outcome.seconds:.1f} s"
