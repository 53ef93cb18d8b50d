"""A finite-source queue in the PRISM language, built and solved by stormpy."""

import tempfile
from pathlib import Path


def utilization(model):
    import stormpy

    rates = zip(model.request_rates, model.service_rates, model.retrial_rates, strict=True)
    lines = ["ctmc", "module queue", f"serving : [0..{model.counts.size}] init 0;"]
    lines += [f"orbit{source} : bool init false;" for source in range(1, model.counts.size + 1)]
    for source, (request, service, retrial) in enumerate(rates, 1):
        waits, start = f"orbit{source}", f"(serving'={source})"
        lines += [
            f"[] serving=0 & !{waits} -> {request:.12f} : {start};",
            f"[] serving=0 & {waits} -> {retrial:.12f} : {start} & ({waits}'=false);",
            f"[] serving>0 & serving!={source} & !{waits} -> {request:.12f} : ({waits}'=true);",
            f"[] serving={source} -> {service:.12f} : (serving'=0);",
        ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "queue.sm")
        path.write_text("\n".join([*lines, "endmodule"]))
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties("S=? [serving>0]", program)
    chain = stormpy.build_model(program, properties)
    return stormpy.model_checking(chain, properties[0]).get_value(chain.initial_states[0])
