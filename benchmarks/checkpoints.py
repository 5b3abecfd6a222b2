"""The share of a run's time that goes into saving its checkpoint."""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from harness import report
from problems import load, model

from pymc_pseudofermion import sample
from pymc_pseudofermion.runs import checkpoint

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=3000)
    parser.add_argument("--folder", default=".", help="on the disk to measure")
    args = parser.parse_args()
    saves, write = [], checkpoint.Checkpoint.write_chains

    def timed(*arguments):
        start = time.perf_counter()
        write(*arguments)
        saves.append(time.perf_counter() - start)

    with (
        tempfile.TemporaryDirectory(dir=args.folder) as folder,
        patch.object(checkpoint.Checkpoint, "write_chains", timed),
        model(*load("elevation", args.n, None)),
    ):
        start = time.perf_counter()
        sample(500, checkpoint=folder, random_seed=1, progressbar=False)
        seconds = time.perf_counter() - start
        size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
    report({"seconds": seconds, "saves": len(saves), "share": sum(saves) / seconds, "mb": size})
