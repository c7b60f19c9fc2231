"""Run the simulated service until so many faults have struck. Exits 1 if a run loses anything without naming it.

python benchmarks/simulation.py [FAULTS] [FIRST_SEED]
"""

import itertools
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from simulation import trial


def main(count: int = 1000, first: int = 0) -> int:
    torch.set_num_threads(1)
    faults, verdicts, named, clean = Counter(), Counter(), Counter(), {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.count(first):
            if faults.total() >= count:
                break
            try:
                verdict, outcome = trial(Path(folder), seed, clean)
            except Exception as error:
                verdict = f"raised {error!r}"
            else:
                faults += outcome.faults
                named.update(kind.partition(":")[0] for kind in outcome.named if verdict == "named")
            if verdict not in ("same", "named"):
                print(f"seed {seed}: {verdict}", flush=True)
            verdicts[verdict if verdict in ("same", "named") else "failed"] += 1
            shutil.rmtree(Path(folder, str(seed)), ignore_errors=True)
    print(f"{faults.total()} faults: {dict(faults)}\n{verdicts.total()} runs: {dict(verdicts)}\nnamed: {dict(named)}")
    return int(verdicts["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
