"""Run causal-curve and npDoseResponse, in a virtual environment of their own."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
import venv
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from drdose.datasets import Simulation

HERE = Path(__file__).resolve().parent
PEERS = ("causal-curve", "npDoseResponse")
ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def python() -> str:
    """The peers' interpreter: $DRDOSE_PEERS_PYTHON, or one that is set up on first use."""
    if "DRDOSE_PEERS_PYTHON" in os.environ:
        return os.environ["DRDOSE_PEERS_PYTHON"]
    folder = HERE.parent / ".venv-peers"
    interpreter = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        install = [interpreter, "-m", "pip", "install", "-q", "-r", str(HERE / "peers.txt")]
        subprocess.run(install, check=True)
        (folder / "ready").touch()
    return interpreter


def run(peer: str, simulations: list[Simulation], doses: ArrayLike) -> list[dict[str, Any]]:
    """For each data set: ``estimate``, ``ci_lower``, ``ci_upper`` and ``seconds``; or ``error``."""
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{j}.csv") for j in range(len(simulations))]
        for file, simulation in zip(files, simulations, strict=True):
            simulation.data.to_csv(file, index=False)
        first = simulations[0]
        job = {
            "peer": peer,
            "files": files,
            "doses": list(map(float, doses)),
            "outcome": first.outcome,
            "treatment": first.treatment,
            "binary": first.options.get("family") == "binomial",
        }
        finished = subprocess.run(
            [python(), "-W", "ignore", str(HERE / "peer_worker.py")],
            input=json.dumps(job),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            env={**os.environ, **ONE_THREAD},
        )
    return json.loads(finished.stdout)
