"""The symmetric network with losses in LDES, the simulator that line-solver's wheel bundles.

The program is run directly, since line-solver's own wrapper can download other engines.
"""

import json
import subprocess
from pathlib import Path

import line_solver as line
from line_solver.io import save_model

PROGRAM = Path(line.__file__).parent / "bin" / "ldes"


def write_model(path):
    model = line.Network("symmetric")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = [line.Queue(model, f"queue{at}", line.SchedStrategy.FCFS) for at in range(10)]
    jobs = line.OpenClass(model, "jobs", 0)
    source.set_arrival(jobs, line.Exp(3.6))
    routing = model.init_routing_matrix()
    for queue in queues:
        queue.set_service(jobs, line.Exp(1.0))
        routing.set(jobs, jobs, source, queue, 0.1)
        routing.set(jobs, jobs, queue, sink, 0.5)
        for target in queues:
            routing.set(jobs, jobs, queue, target, 0.05)
    model.link(routing)
    for switch in range(5):
        region = model.add_region(*queues[2 * switch : 2 * switch + 2])
        region.set_global_max_jobs(10)
        region.set_drop_rule(jobs, True)
    save_model(model, str(path))


def run(path, services):
    result = path.with_name("result.json")
    command = [PROGRAM, "solve", path, "-o", result, "--samples", str(services), "--seed", "1"]
    subprocess.run(command, check=True, capture_output=True)
    return json.loads(result.read_text())
