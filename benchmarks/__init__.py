"""Timings and simulation studies. Run each as ``python -m benchmarks.NAME``."""

import os

# A check that crashes must stop a study, and not be counted as one that raised no alarm.
os.environ["IVSMOOTH_RAISE_CHECK_ERRORS"] = "1"
