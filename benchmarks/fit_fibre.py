"""Fit the six constants of the forearm simulator's fibre model, and print them.

Two things inform them: the eight public presses, and the published SC-BIO-EE
network, which was trained on all 2026 real presses and should recognise
simulated ones. The published SF-DIR takes no part, and judges the result.
"""

import numpy as np
from scipy.optimize import minimize

import zoo
from datamodules import SkinDataModule
from datamodules.skin.fibre import Fibre

NAMES = list(Fibre.model_fields)
START = [3.9, 8.0, 31.0, 9.1, 17.6, 0.05]
KNEE_NM = 0.005  # shifts are compared as asinh(shift / knee), much as the encoder sees them
SHORT_TRIALS = {
    "presses": 200,
    "seed": 1000,
    "duration_s": 0.8,
    "onset_s": (0, 0),
    "ramp_s": (0.02, 0.02),
    "hold_s": (0.75, 0.75),
}


def median_and_capped_mean_mm(model: object, fibre: Fibre, **simulator: object) -> np.ndarray:
    data = SkinDataModule(simulator={**simulator, "fibre": fibre.model_dump()}, batch_size=50)
    errors_mm = [each.errors_mm[0] for each in model.score(data.loader(range(len(data))))]
    return np.array([np.median(errors_mm), np.minimum(errors_mm, 15).mean()])


def main() -> None:
    real = SkinDataModule("ortone2026").trials
    plateau = slice(450, 540)
    shifts = np.arcsinh(real.signals[:, plateau].mean(1) / KNEE_NM)
    force_n = real.force_n[:, plateau].mean(1, keepdims=True)
    teacher = zoo.load("skin/sc_bio_efficient.ortone2026")

    def fibre_at(logs: np.ndarray) -> Fibre:
        return Fibre(**dict(zip(NAMES, np.exp(logs), strict=True)))

    def misfit(fibre: Fibre) -> float:
        modelled_nm = force_n * fibre.shifts_nm_per_n(real.positions_mm[:, 0])
        return np.abs(np.arcsinh(modelled_nm / KNEE_NM) - shifts).sum() / np.abs(shifts).sum()

    def cost(logs: np.ndarray) -> float:
        fibre = fibre_at(logs)
        error_mm = median_and_capped_mean_mm(teacher, fibre, **SHORT_TRIALS)[1]
        return np.log(error_mm) + 0.5 * np.log(misfit(fibre))

    simplex = np.log(START) + np.vstack([np.zeros(len(NAMES)), 0.3 * np.eye(len(NAMES))])
    options = {"initial_simplex": simplex, "maxfev": 80}
    fibre = fibre_at(minimize(cost, simplex[0], method="Nelder-Mead", options=options).x)
    print({name: float(f"{value:.3g}") for name, value in fibre})
    print(f"relative misfit to the eight presses: {misfit(fibre):.2f}")
    judge = zoo.load("skin/sf_dir.ortone2026")
    error_mm = median_and_capped_mean_mm(judge, fibre, presses=400, seed=1001)[0]
    print(f"published SF-DIR on other simulated presses: median {error_mm:.2f} mm")


if __name__ == "__main__":
    main()
