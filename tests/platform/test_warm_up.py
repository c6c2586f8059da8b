"""The install's warm-up reaches every compiled loop. check_wheel.py tries it on real data."""

import importlib
import inspect
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from numba.core.dispatcher import Dispatcher

import skyline_tool
from dia_plugins.simulation.dia_library import simulate_library
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool.commands.demo_library import write_study
from skyline_tool.exports.simulated import write_library_tsv

ROOT = Path(__file__).parents[2]


def loops():
    for package in ("dia_plugins", "skyline_tool"):
        for path in (ROOT / package).rglob("*.py"):
            if "\n@compiled\n" in path.read_text("utf-8"):
                module = importlib.import_module(".".join(path.relative_to(ROOT).parts)[:-3])
                yield from (one for one in vars(module).values() if isinstance(one, Dispatcher))


def unused_loops():
    """A loop that comes from the cache brings those that it calls, without loading them."""
    every = set(loops())
    waiting, used = [one for one in every if one.signatures], set()
    while waiting:
        used.add(loop := waiting.pop())
        names = re.findall(r"\w+(?=\()", inspect.getsource(loop.py_func))
        named = map(loop.py_func.__globals__.get, names)
        waiting += [one for one in named if isinstance(one, Dispatcher) and one not in used]
    return sorted(f"{one.__module__}.{one.__name__}" for one in every - used)


def compiled_anew_for_a_library():
    """The warm-up searches a FASTA file, and a library must give the loops the same types."""
    before = {one: len(one.signatures) for one in loops()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = simulate_runs(Acquisition(runs=1, gradient_s=60.0))
        write_library_tsv(simulate_library(study), folder / "library.tsv")
        runs, _ = write_study(study, folder / "runs")
        skyline_tool.search(runs, folder / "out", library=folder / "library.tsv")
    return sorted(one.__name__ for one, count in before.items() if len(one.signatures) > count)


def test_no_loop_is_left_for_the_first_analysis():
    """In a process of its own, since other tests have used the loops in this one."""
    done = subprocess.run([sys.executable, __file__], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "[]", "Let commands/warm_up.py reach these"


if __name__ == "__main__":
    from skyline_tool.commands.warm_up import warm_up

    assert len(unused_loops()) > 100
    warm_up()
    print(unused_loops() + compiled_anew_for_a_library())


def test_a_cache_that_names_a_type_of_an_earlier_release_is_replaced(tmp_path):
    script = (
        "from typing import NamedTuple\n"
        "from dia_plugins.data.compiled import compiled\n"
        "class NAME(NamedTuple):\n    x: float\n"
        "@compiled\ndef twice(one):\n    return 2 * one.x\n"
        "print(twice(NAME(1.5)))\n"
    )
    for name in ("Earlier", "Renamed"):
        (tmp_path / "loops.py").write_text(script.replace("NAME", name))
        command = [sys.executable, "-B", "-c", "import loops"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == "3.0"
