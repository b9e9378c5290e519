"""The programs behind every figure in `docs/benchmarks.md`."""

import os

# Timings are for one core, and worker processes inherit this.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
