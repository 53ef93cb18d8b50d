from fastqn import _checks as check


def test_every_cpu_means_those_of_the_batch_job(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (check.jobs(-1), check.jobs(3)) == (1, 3)
