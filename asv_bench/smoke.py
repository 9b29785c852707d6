"""Call every benchmark that asv finds, once and in this one process: a process each would take minutes."""

import itertools
import sys
from pathlib import Path

from asv_runner.discovery import disc_benchmarks

here = Path(__file__).parent
sys.path.insert(0, str(here))
caches, ran, skipped = {}, 0, 0
for benchmark in list(disc_benchmarks(str(here / "benchmarks"))):  # a warning adds a name to its module
    owner = benchmark.func.__self__
    if hasattr(owner, "setup_cache") and type(owner) not in caches:
        cache = owner.setup_cache()
        caches[type(owner)] = [] if cache is None else [cache]  # as in asv
    for parameters in itertools.product(*benchmark._params):
        arguments = (*caches.get(type(owner), ()), *parameters)
        try:
            if hasattr(owner, "setup"):
                owner.setup(*arguments)
        except NotImplementedError as reason:
            print(f"skipped {benchmark.name}{parameters}: {reason}")
            skipped += 1
        else:
            benchmark.func(*arguments)
            ran += 1
print(f"{ran} benchmarks ran, {skipped} were skipped")
sys.exit(not ran)
