"""Go on from a checkpoint, and save it again: ``resume_script.py CASE STEPS PATH``."""

import sys

from tests.cases import seeded_run

case, steps, path = sys.argv[1:]
optimizer = seeded_run(case, seed=99)
optimizer.load(path)
optimizer.run(int(steps), checkpoint=path)
