"""Kill runs at random moments, and check that each resumes from its last checkpoint."""

import argparse
import contextlib
import io
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfront import cli


def trial(folder: Path, delay: float) -> tuple[int, bool, bool]:
    """Return the saved step, whether the kill cut a write short, and whether the run went on."""
    # Saving a large state after every step makes a kill in mid-write likely.
    arguments = ["run", "CEC09_4", "-n", "1000", "--out", str(folder), "--checkpoint-seconds", "0"]
    checkpoint = folder / "checkpoint.pt"
    with subprocess.Popen([sys.executable, "-m", "torchfront", *arguments]) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(delay)
        process.kill()
    mid_write = any(folder.glob("*.partial"))
    step = torch.load(checkpoint, weights_only=True)["step"]
    with contextlib.redirect_stdout(io.StringIO()):
        code = cli.main([*arguments, "--resume", "--steps", "2"])
    logged = [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("front/size")]
    went_on = code == 0 and torch.load(checkpoint, weights_only=True)["step"] == step + 2
    return step, mid_write, went_on and logged == list(range(1, step + 3))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    args = parser.parse_args(argv)
    moments = random.Random(0)
    with tempfile.TemporaryDirectory() as root:
        trials = [trial(Path(root, str(run)), moments.uniform(0, 2.5)) for run in range(args.runs)]
    steps, mid_write, resumed = zip(*trials, strict=True)
    print(f"Killed after steps {sorted(steps)}, {sum(mid_write)} of them in mid-write.")
    print(f"{sum(resumed)} of {args.runs} resumed, with unbroken TensorBoard curves.")


if __name__ == "__main__":
    main()
