"""Where a response comes from: one dipole, and eLORETA. Positions are in MNE's head frame."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

from _somatozoo.errors import InputError, concerning, parsing
from zoo.stimulation.eeg.recording import positions_m

# The paper's brain, cerebrospinal fluid, skull and scalp, in shells of MNE's proportions.
_CONDUCTIVITIES_S_M = (0.33, 1.79, 0.0132, 0.33)
_REGULARISATION = 1 / 3**2  # MNE's convention for an amplitude signal-to-noise ratio of 3


class Dipole(NamedTuple):
    position_mm: np.ndarray
    moment_nam: float
    explained_fraction: float


class Head(NamedTuple):
    forward: mne.Forward
    sphere: mne.bem.ConductorModel | None  # None for a user's forward model

    @property
    def points_mm(self) -> np.ndarray:
        return 1000 * self.forward["source_rr"]


def spherical_head(info: mne.Info, spacing_mm: float = 10.0) -> Head:
    """Four shells fitted to the electrodes, with a grid of sources in the innermost."""
    electrodes_m = positions_m(info)
    # |p|² = 2 p·centre + constant
    terms = np.column_stack([2 * electrodes_m, np.ones(len(electrodes_m))])
    centre_m = np.linalg.lstsq(terms, (electrodes_m**2).sum(1))[0][:3]
    radius_m = np.linalg.norm(electrodes_m - centre_m, axis=1).mean()
    if not 0.03 < radius_m < 0.15:
        raise InputError(
            f"the electrodes lie on a sphere of radius {1000 * radius_m:.0f} mm, which is no head; "
            "give their positions with --study.montage"
        )
    sphere = mne.make_sphere_model(centre_m, radius_m, sigmas=_CONDUCTIVITIES_S_M)
    # MNE's formula for the sphere divides by the distance from its centre.
    grid = mne.setup_volume_source_space(pos=spacing_mm, sphere=sphere, exclude=1.0)
    return Head(mne.make_forward_solution(info, None, grid, sphere, meg=False), sphere)


def read_head(path: Path, channels: Sequence[str]) -> Head:
    """A forward model that MNE saved."""
    with concerning(path):
        if not path.is_file():
            raise InputError("there is no such file")
        with parsing("forward model"):
            forward = mne.read_forward_solution(path)
        if missing := [name for name in channels if name not in forward.ch_names]:
            raise InputError(
                f"the forward model lacks the channels {', '.join(missing)}; "
                "leave them out with cleaning.bad_channels"
            )
    return Head(forward, None)


class Inverse:
    """For one set of channels, with the noise of the epochs' prestimulus parts."""

    def __init__(self, head: Head, epochs: Sequence[mne.BaseEpochs]) -> None:
        self._head = head
        referenced = [_referenced(each) for each in epochs]
        self._info = referenced[0].info
        before = np.concatenate([each.get_data(tmax=0) for each in referenced])
        noise = mne.EpochsArray(before, self._info)
        # ICA leaves fewer dimensions than channels.
        self._rank = mne.compute_rank(noise, tol=1e-6, tol_kind="relative")
        self._noise = mne.compute_covariance(noise, rank=self._rank)
        self._forward = mne.pick_channels_forward(head.forward, self._info.ch_names, ordered=True)
        self._is_free = not mne.forward.is_fixed_orient(self._forward)
        self._operator = make_inverse_operator(
            self._info, self._forward, self._noise, float(self._is_free), None, rank=self._rank
        )

    def dipole(self, evoked: mne.Evoked, time_s: float) -> Dipole:
        """Anywhere in the sphere, or at the best of a forward model's own source points."""
        moment = _referenced(evoked).crop(time_s, time_s)
        if self._head.sphere is not None:
            fit, _ = mne.fit_dipole(moment, self._noise, self._head.sphere, rank=self._rank)
            return Dipole(1000 * fit.pos[0], 1e9 * float(fit.amplitude[0]), float(fit.gof[0]) / 100)
        whitener, _ = mne.cov.compute_whitener(self._noise, self._info, rank=self._rank, pca=True)
        measured = whitener @ moment.data[:, 0]
        gains = (whitener @ self._forward["sol"]["data"]).astype(float)
        gains = gains.reshape(len(measured), self._forward["nsource"], -1).transpose(1, 0, 2)
        moments = np.linalg.pinv(gains) @ measured
        explained = (np.einsum("sco,so->sc", gains, moments) ** 2).sum(1) / (measured @ measured)
        best = explained.argmax()
        moment_nam = 1e9 * float(np.linalg.norm(moments[best]))
        return Dipole(self._head.points_mm[best], moment_nam, float(explained[best]))

    def eloreta(self, evoked: mne.Evoked, time_s: float) -> np.ndarray:
        """The strength at each of the head's points, in nA·m."""
        moment = _referenced(evoked).crop(time_s, time_s)
        estimate = apply_inverse(moment, self._operator, _REGULARISATION, "eLORETA")
        return 1e9 * np.abs(estimate.data[:, 0])

    def region_filters(
        self, centres_mm: Mapping[str, Sequence[float]], radius_mm: float, volts: np.ndarray
    ) -> np.ndarray:
        """[region, channel]: the mean eLORETA current in each ball, in its strongest direction.

        That direction is found in `volts` [epoch, channel, time].
        """
        unit = mne.EvokedArray(np.eye(len(self._info.ch_names)), self._info)
        orientation = "vector" if self._is_free else None
        kernel = apply_inverse(unit, self._operator, _REGULARISATION, "eLORETA", orientation).data
        if not self._is_free:
            kernel = kernel[:, None] * self._forward["source_nn"][..., None]
        covariance = np.einsum("ect,edt->cd", volts, volts, optimize=True)
        filters = []
        for inside in region_points(self._head, centres_mm, radius_mm):
            vector = kernel[inside].mean(0)
            filters.append(np.linalg.eigh(vector @ covariance @ vector.T)[1][:, -1] @ vector)
        return np.array(filters)


def region_points(
    head: Head, centres_mm: Mapping[str, Sequence[float]], radius_mm: float
) -> list[np.ndarray]:
    """For each region, a mask of the head's points."""
    masks = []
    for name, centre_mm in centres_mm.items():
        distances_mm = np.linalg.norm(head.points_mm - centre_mm, axis=1)
        if distances_mm.min() > radius_mm:
            raise InputError(
                f"the region '{name}' holds no source: the nearest is {distances_mm.min():.0f} mm "
                "from its centre. Centres are in mm, towards the right ear, the nose and the crown"
            )
        masks.append(distances_mm <= radius_mm)
    return masks


def peak_time_s(evoked: mne.Evoked, window_s: tuple[float, float]) -> float:
    """Of the global field power."""
    inside = (evoked.times >= window_s[0]) & (evoked.times <= window_s[1])
    if not inside.any():
        raise InputError("the epochs have no sample from {:g} to {:g} s".format(*window_s))
    return float(evoked.times[inside][evoked.data[:, inside].std(0).argmax()])


def _referenced(data: mne.BaseEpochs | mne.Evoked) -> mne.BaseEpochs | mne.Evoked:
    """MNE applies the average reference to a forward model only if it is held as a projector."""
    return data.copy().set_eeg_reference(projection=True).apply_proj()
