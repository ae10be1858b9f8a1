"""Rerun every benchmark, one after another, and print the tables. It takes some hours."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

# Each script's arguments, and what `--quick` adds. A word in braces is in the data's folder.
SCRIPTS = {
    "panel": ("{}", "--max-ranks 50 --seeds 1"),
    "defaults": ("{}", "--seeds 1 --names rodents five --only choice real"),
    "weights": ("{}", "--seeds 1 --methods vb --only births pairs"),
    "new_data": ("{}", "--names rodents"),
    "publishing": ("{}", "--only seeds --names rodents"),
    "convergence": ("{}", "--seeds 0 --names norovirus five"),
    "effects": ("{}", "--seeds 1 --names rodents"),
    "forecasts": ("{} --timed", "--seeds 1"),
    "real_model": ("{}", "--only smoothing"),
    "signatures": ("{}", "--seeds 1 --names five fifteen --only catalogues"),
    "prediction": ("{}", "--seeds 1 --only ratings"),
    "variants": ("{}", "--seeds 1 --only school known"),
    "diagnostics": ("{}", "--fits 2 --only faults"),
    "topics": ("{}", "--only speeches"),
    "peers": ("{gdelt.mat}", "--limit 10"),
    "likelihoods": ("{}", "--seeds 1 --only zeros dispersions"),
    "device": ("{gdelt.mat}", "--only steps"),
    "gdelt": ("{gdelt.mat}", "--only completion"),
    "rank": ("--num-samples 100", "--methods vb --only recovery"),
    "calibration": ("", "--repeats 20 --only calibration"),
    "scale": ("{}", "--events 2e6 --only online"),
    "queries": ("--icews {icews14.csv.gz}", ""),
    "overheads": ("", "--only saving many_modes largest_rank"),
    "demo": ("", ""),
    "read_csv": ("--repeats 1", "--rows 1000000"),
    "read_wide": ("", "--sizes 7500x5000"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--quick", action="store_true", help="a small part of each script")
    args, failed = parser.parse_args(), []
    for name, (always, quick) in SCRIPTS.items():
        print(f"\n== {name}", flush=True)
        words = always.split() + (quick.split() if args.quick else [])
        arguments = [args.data / word[1:-1] if word[0] == "{" else word for word in words]
        script, started = Path(__file__).with_name(f"{name}.py"), time.perf_counter()
        if subprocess.run([sys.executable, script, *arguments], check=False).returncode:
            failed.append(name)
        print(f"== {name} took {time.perf_counter() - started:.0f} s", flush=True)
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)
