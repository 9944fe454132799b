"""`buq run` in real processes that a test can watch, disturb and account for."""

import contextlib
import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
from small_studies import daily_series, drawn

import buq_dask as buq

# It notes each solve, and does what a file named after the sample's mean says.
MODEL = """
import ctypes, os, time
from pathlib import Path

def model(sample):
    folder = Path(os.environ["RUN_FOLDER"])
    mean = float(sample["demand"].values.mean())
    print("chatter from the model")
    with open(folder / "solves", "a") as notes:
        notes.write(f"{os.getpid()} {mean!r}\\n")
    order = folder / repr(mean)
    match order.read_text() if order.exists() else "":
        case "crash":
            os._exit(9)
        case "hang":
            ctypes.PyDLL(None).sleep(600)  # with the interpreter lock held
        case "wait":
            while order.exists():
                time.sleep(0.05)
        case "raise":
            raise ValueError("no good")
    time.sleep(float(os.environ["RUN_PAUSE"]))
    return {"mean": mean}
"""


def wait_until(condition, seconds=240):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.05)
    return found


class LiveRun:
    def __init__(self, folder, samples, pause=0.0, **keys):
        self.folder, self.store = folder, folder / "study.zarr"
        self.processes = []
        self.environment = {"RUN_FOLDER": str(folder), "RUN_PAUSE": str(pause)}
        series = daily_series()
        self.expected = np.array([each.mean() for each in drawn(series, samples)])
        folder.mkdir(exist_ok=True)
        series.to_netcdf(folder / "series.nc")
        (folder / "model.py").write_text(MODEL)
        (folder / "solves").touch()
        self.keys = {"model": "model.py:model", "series": "series.nc", "samples": samples}
        self.change(**{"cluster": {"workers": 1}} | keys)

    def change(self, **keys):
        self.keys |= keys
        (self.folder / "study.yaml").write_text(json.dumps(self.keys))

    def order(self, sample, what):
        path = self.folder / repr(float(self.expected[sample]))
        path.write_text(what)
        return path

    def start(self, *arguments, before=""):
        """`before` is Python that the client runs first."""
        script = f"{before}\nfrom buq_dask.cli import main\nmain()"
        with (self.folder / "out").open("w") as out, (self.folder / "err").open("w") as err:
            process = subprocess.Popen(
                [sys.executable, "-c", script, "run", "study.yaml", *arguments],
                cwd=self.folder,
                env=os.environ | self.environment,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def finish(self, *arguments, status=0, before=""):
        assert self.start(*arguments, before=before).wait(300) == status, self.stderr
        assert "Traceback" not in self.stderr

    @property
    def stderr(self):
        return (self.folder / "err").read_text()

    def solves(self):
        """The process and the mean of every solve that has begun."""
        lines = (self.folder / "solves").read_text().split("\n")[:-1]
        return [(int(line.split()[0]), float(line.split()[1])) for line in lines]

    def wait_for_solves(self, count):
        wait_until(lambda: len(self.solves()) >= count or self.processes[-1].poll() is not None)
        assert len(self.solves()) >= count, self.stderr

    def survivors(self):
        """The processes that work in this run's folder, as all that it starts do."""
        here = str(self.folder.resolve())
        return [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == here]

    def assert_nothing_left(self):
        wait_until(lambda: not self.survivors(), 60)

    def assert_undisturbed(self):
        results = buq.open_results(self.store)
        assert (results.attrs["partial"], results.attrs["failed"]) == (0, 0)
        np.testing.assert_array_equal(results.replicates.values.ravel(), self.expected)
        self.assert_nothing_left()

    def clear_up(self):
        for process in self.survivors():
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in self.processes:
            process.wait()
