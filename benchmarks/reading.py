"""Time and peak memory of reading 1,000,000 rows, against 100,000: python benchmarks/reading.py"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from torchda.io import read_observations

SIZES, STATIONS = (100_000, 1_000_000), 50


def write(path: Path, rows: int) -> None:
    """A long table with dates, in which every value is different."""
    generator = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,station,variable,value,std\n")
        for stamp in np.datetime64("2020-01-01T00:00") + 10 * np.arange(rows // STATIONS):
            values = generator.normal(280, 5, STATIONS)
            file.writelines(f"{stamp},S{i},temperature,{value:.8f},0.5\n" for i, value in enumerate(values))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: str) -> None:
    """Prints the CPU seconds of one reading, and how far it raises the peak memory of this process."""
    memory, start = peak_megabytes(), time.process_time()
    read_observations(path)
    print(time.process_time() - start, peak_megabytes() - memory)


def main() -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in SIZES:
            path = Path(folder, f"{rows}.csv")
            write(path, rows)
            output = subprocess.run([sys.executable, __file__, path], capture_output=True, check=True).stdout
            seconds, memory = map(float, output.split())
            results.append((seconds, memory))
            print(f"{rows:>9,} rows, {path.stat().st_size / 1e6:4.1f} MB: {seconds:5.2f} s, {memory:4.0f} MB")
    seconds, memory = np.divide(results[1], results[0])
    print(
        f"for {SIZES[1] // SIZES[0]} times the rows: {seconds:.1f} times the time, {memory:.1f} times the memory"
    )


if __name__ == "__main__":
    measure(sys.argv[1]) if len(sys.argv) > 1 else main()
