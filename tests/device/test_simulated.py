from pathlib import Path

import pytest

from tests.processes import exit_code, python_module


@pytest.mark.parametrize("selection", ["every_kind", "not every_kind"])
def test_the_accelerators_tests_pass_on_the_simulated_device(selection, tmp_path):
    arguments = Path(__file__).with_name("test_accelerator.py"), "-k", selection, "-q"
    options = {"environment": {"SIMULATED_DEVICE": "1"}, "output": tmp_path / "output"}
    with python_module("pytest", *arguments, "-p", "no:cacheprovider", **options) as process:
        code = exit_code(process)
    printed = options["output"].read_text()
    assert code == 0 and "skipped" not in printed, printed
