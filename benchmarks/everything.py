"""Rerun every benchmark, one after another, and print the tables. It takes some hours."""

import argparse
import subprocess
import sys
from pathlib import Path


def commands(data: Path) -> dict[str, list[str | Path]]:
    return {
        "panel": [data],
        "weights": [data],
        "effects": [data],
        "forecasts": [data, "--timed"],
        "signatures": [data],
        "prediction": [data],
        "variants": [data],
        "diagnostics": [data],
        "topics": [data],
        "peers": [data / "gdelt.mat"],
        "gdelt": [data / "gdelt.mat"],
        "rank": ["--num-samples", "100"],
        "calibration": ["--data", data],
        "scale": [],
        "queries": ["--icews", data / "icews14.csv.gz"],
        "demo": [],
        "read_csv": ["--repeats", "1"],
        "read_wide": [],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    failed = []
    for name, arguments in commands(parser.parse_args().data).items():
        print(f"\n== {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        if subprocess.run([sys.executable, script, *arguments], check=False).returncode:
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)
