"""The threads asked for hold in every library, whenever it loads, and are given back."""

import json
import os
import subprocess
import sys

import pytest

# In a process of its own, since each library reads the environment once.
PROGRAM = """
import json, os, sys
os.sched_getaffinity = lambda pid: range(4)
from threadpoolctl import threadpool_info
from mdmc_sphere import machine, threads
machine._cpu_quota = lambda *_: 4

def openmp(_=None):
    import camb
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "openmp")

with threads.thread_budget(1):
    late = openmp()
after = openmp()
with threads.thread_budget(3):
    import ducc0
    pool, aside = ducc0.misc.thread_pool_size(), max(threads.overlapped(openmp, [0], None))
    with threads.thread_budget(2):
        inner = openmp(), threads.count_threads(None)
print(json.dumps([late, after, min(pool, 3), aside, inner, os.environ.get("OMP_NUM_THREADS")]))
"""


@pytest.mark.parametrize(("variable", "usual"), [(None, 4), ("1", 1), ("", 4)])
def test_a_budget_holds_and_ends(variable, usual):
    env = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    env |= {} if variable is None else {"OMP_NUM_THREADS": variable}
    ended = subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert json.loads(ended.stdout) == [1, usual, 3, 3, [2, 2], variable]
