"""Call every benchmark that asv finds, once. Two processes share the classes: one for each would take minutes."""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

from asv_runner.discovery import disc_benchmarks

HERE = Path(__file__).parent


@cache
def by_class():
    sys.path.insert(0, str(HERE))
    found = {}
    for benchmark in list(disc_benchmarks(str(HERE / "benchmarks"))):  # a warning adds a name to its module
        found.setdefault(benchmark.name.rpartition(".")[0], []).append(benchmark)
    return found


def run(name):
    """For each of a class's benchmarks, whether it ran."""
    benchmarks, ran = by_class()[name], []
    stored = getattr(benchmarks[0].func.__self__, "setup_cache", lambda: None)()
    for benchmark in benchmarks:
        for parameters in itertools.product(*benchmark._params):
            arguments = parameters if stored is None else (stored, *parameters)  # as in asv
            try:
                getattr(benchmark.func.__self__, "setup", lambda *_: None)(*arguments)
            except NotImplementedError as reason:
                print(f"skipped {benchmark.name}{parameters}: {reason}", flush=True)
                ran.append(False)
            else:
                benchmark.func(*arguments)
                ran.append(True)
    return ran


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        ran = [each for some in pool.map(run, by_class()) for each in some]
    print(f"{sum(ran)} benchmarks ran, {len(ran) - sum(ran)} were skipped")
    sys.exit(not any(ran))
