"""Fit a Parquet folder, one file a year, in a new process, and report its time and peak resident memory.

    python benchmarks/scale.py [--rows 50000000] [--method bms]

The files and the fit's temporary copy each take 128 bytes a row in the temporary folder. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import panels

import panelhx


def write(folder, rows):
    import pyarrow as pa
    import pyarrow.parquet as pq

    for columns in panels.columns_by_year(rows // panels.PERIODS):
        path = Path(folder, f"{columns['year'][0]}.parquet")
        pq.write_table(pa.table(columns), path, compression="none", use_dictionary=False)


def measure(folder, method):
    start = time.perf_counter()
    res = panelhx.fit(panels.FORMULA, folder, method, cov_type="clustered")
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{method}, clustered: {res.nobs:,} rows in {seconds:.0f} s, peak resident memory {peak / 1e9:.2f} GB")
    farthest = ((res.params - 1) / res.std_errors).abs().max()
    print(f"The farthest coefficient is {farthest:.1f} standard errors from the truth.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--method", default="bms")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for target, argument in ((write, options.rows), (measure, options.method)):
            process = multiprocessing.get_context("spawn").Process(target=target, args=(folder, argument))
            process.start()
            process.join()
            if process.exitcode:
                sys.exit(process.exitcode)


if __name__ == "__main__":
    main()
