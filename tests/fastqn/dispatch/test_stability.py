import fastqn as fq


def test_stability_says_what_it_did_not_need():
    (note,) = fq.stability(fq.example("call-centre"), "simulation", seed=1).warnings
    assert note.startswith('not needed: the method "simulation", seed, since')
    queue = fq.example("weibull-queue")
    assert fq.stability(queue, precision=0.1).warnings[0].startswith("not needed: precision")
    assert not fq.stability(queue).warnings
