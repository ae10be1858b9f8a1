"""The time of `bnbcp demo`, with nothing compiled yet and afterwards."""

import os
import subprocess
import sys
import tempfile
import time

from common import show

if __name__ == "__main__":
    command, rows = [sys.executable, "-m", "bnbcp_ppl", "demo"], []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        for run in ("first", "second", "third"):
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            rows.append({"run": run, "seconds": time.perf_counter() - started})
    show("bnbcp demo", rows)
