"""How far the nerve model's thresholds depend on its numerics. About 15 CPU-minutes.

Each change is tried on the same fibres of the default nerve's large fascicle, with both
electrodes at all three placements.
"""

import numpy as np

from zoo.stimulation import Pulse
from zoo.stimulation.nerve.conductor import Conductor, solve
from zoo.stimulation.nerve.fibres import Fibre
from zoo.stimulation.nerve.recruitment import HybridModel

RESOLUTION = 0.003


def main() -> None:
    model = HybridModel(fibres=4)
    nerve = model.nerve(None, seed=0)
    target = nerve.representatives()["large"]
    bodies = [
        body
        for placement in ("within", "close", "shielded")
        for body in model.electrodes(nerve, target, placement).values()
    ]
    [population] = model.populations_in(nerve, target, 1, bodies, seed=0)

    def fields(conductor: Conductor) -> list:
        return [field for body in bodies for field in solve(nerve, body, conductor).values()]

    def thresholds_ua(potentials: list, **options: float) -> np.ndarray:
        found = []
        for position_mm, diameter_um, shift in zip(*population, strict=True):
            fibre = Fibre(diameter_um, shift, **options)
            lines = [each.along(position_mm)(fibre.z_mm) for each in potentials]
            found.append([fibre.threshold_ua(line, Pulse(), RESOLUTION) for line in lines])
            del fibre
        return np.array(found)

    default = fields(Conductor())
    base_ua = thresholds_ua(default)
    for name, potentials, options in (
        ("elements of half the size", fields(Conductor(refinement=2)), {}),
        ("steps of 1 µs", default, {"step_us": 1}),
        ("41 nodes", default, {"nodes": 41}),
    ):
        change = 100 * (thresholds_ua(potentials, **options) / base_ua - 1)
        print(f"{name}: {change.size} thresholds, {change.min():+.1f} to {change.max():+.1f} %")
        print(change.round(1), flush=True)


if __name__ == "__main__":
    main()
