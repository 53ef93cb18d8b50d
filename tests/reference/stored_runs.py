"""A sweep of 24 simulations, long enough to be interrupted, and the check of its folder."""

import sys
import time

import numpy as np
import pandas as pd
import polars as pl

import fastqn as fq
from fastqn._model_files.loading import example_path

MODEL = str(example_path("symmetric"))
FLAGS = "--task simulate --vary arrival_rate=1:4:24 --customers 2e6 --measures sojourn_time"


def command(out, *flags):
    run = [sys.executable, "-m", "fastqn", "sweep", MODEL, *FLAGS.split()]
    return [*run, "--out", str(out), *flags]


def simulations(**where):
    axes, options = {"arrival_rate": np.linspace(1, 4, 24)}, {"customers": 2e6, **where}
    return fq.sweep(MODEL, axes, task="simulate", measures=["sojourn_time"], **options)


def parts(folder):
    return sorted(folder.glob("part-*"))


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_as_unbroken(folder):
    found = fq.load_sweep(folder)
    unbroken = simulations(seed=found.seed)
    pd.testing.assert_frame_equal(found.to_pandas(), unbroken.to_pandas(), check_exact=True)
    assert pl.read_parquet(folder).height == 24
