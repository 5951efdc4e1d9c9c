"""The volume conductor: ∇·(σ∇V) = 0 by finite elements.

The bath's wall and ends are grounded, and an active site's metal is at one potential. The
perineurium is a sheet that passes σ/thickness of current density for each volt across it.
The field is symmetric about the electrode's plane, so only z ≥ 0 is solved.

With lengths in mm and σ in S/m, conductances are in mS and the field is in mV for each µA.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import shapely
import skfem
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat
from scipy import linalg, sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, cg, splu
from skfem.helpers import dot, grad

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.stimulation.nerve.anatomy import Nerve, diameter_mm
from zoo.stimulation.nerve.electrodes import Electrode
from zoo.stimulation.nerve.mesh import CrossSection, levels_mm, mesh_section

_TOLERANCE = 1e-6

_stiffness = skfem.BilinearForm(lambda u, v, w: w.sigma * dot(grad(u), grad(v)))
_mass = skfem.BilinearForm(lambda u, v, w: w.sigma * u * v)


class Conductor(Settings):
    """The paper's conductivities and sizes."""

    endoneurium_across_s_m: PositiveFloat = 0.0826
    endoneurium_along_s_m: PositiveFloat = 0.571
    perineurium_s_m: PositiveFloat = 880e-6
    epineurium_s_m: PositiveFloat = 0.0826
    saline_s_m: PositiveFloat = 2.0
    perineurium_fraction: PositiveFloat = 0.03  # its thickness, of the fascicle's diameter
    bath_diameter_mm: PositiveFloat = 69.0
    bath_length_mm: Annotated[float, Field(ge=1)] = 140.0
    refinement: Annotated[float, Field(ge=0.5, le=4)] = 1.0  # divides the size of every element

    def bath(self, nerve: Nerve, electrode: Electrode) -> shapely.Polygon:
        """The saline's section, which must hold both."""
        centre = nerve.outline.centroid
        bath = centre.buffer(self.bath_diameter_mm / 2, round(12 * self.refinement))
        volume = f"a bath {self.bath_diameter_mm:g} mm wide around the nerve's centre"
        if not bath.contains_properly(nerve.outline):
            raise InputError(f"the nerve does not fit into the volume conductor, {volume}")
        if not bath.contains_properly(electrode.footprint):
            x_mm, y_mm = electrode.site_mm
            raise InputError(
                f"the electrode at ({x_mm:g}, {y_mm:g}) mm reaches outside the volume conductor, "
                f"{volume}"
            )
        return bath


@dataclass(frozen=True)
class Potential:
    """Of one active site, in mV for each µA that it injects."""

    section: CrossSection
    z_mm: np.ndarray
    mv_per_ua: np.ndarray  # [z, node]; NaN inside the insulation
    electrode: Electrode

    def along(self, point_mm: ArrayLike) -> Callable[[np.ndarray], np.ndarray]:
        """The potential as a function of z in mm, on the line through a point (x, y)."""
        values = self.section.interpolate(self.mv_per_ua, np.array([point_mm], float))[:, 0]
        # Far from the metal, the body is thinner than an element and holds no node.
        if np.isnan(values).any() or self.electrode.footprint.contains(shapely.Point(point_mm)):
            raise InputError("a fibre passes through the electrode")
        # A fibre responds to the curvature, which straight pieces would put at the levels.
        spline = CubicSpline(self.z_mm, values, bc_type=("clamped", "natural"))

        def potential(z_mm: np.ndarray) -> np.ndarray:
            if np.abs(z_mm).max() > self.z_mm[-1]:
                raise InputError("a fibre is longer than the bath; raise bath_length_mm")
            return spline(np.abs(z_mm))

        return potential


def solve(nerve: Nerve, electrode: Electrode, conductor: Conductor) -> dict[str, Potential]:
    """The field of each of the electrode's sites, by the site's name."""
    section = mesh_section(nerve, electrode, conductor.bath(nerve, electrode), conductor.refinement)
    z_mm = levels_mm(electrode, conductor.bath_length_mm / 2, conductor.refinement)
    tissue = _Tissue(nerve, section, conductor)
    conductance = tissue.conductance(z_mm, electrode)
    grounded = section.on_boundary | (z_mm == z_mm[-1])[:, None]
    insulated = (conductance.diagonal() == 0).reshape(grounded.shape)
    without_electrode = tissue.solver(z_mm)

    potentials = {}
    for name, metal in electrode.sites(section.nodes_mm, z_mm).items():
        if not (metal & ~insulated).any():
            raise InputError(f"the mesh is too coarse for the site '{name}'; raise its refinement")
        free = ~(grounded | insulated | metal).ravel()
        volts = _relax(conductance, metal.ravel().astype(float), free, without_electrode)
        current_ma = 2 * (conductance @ volts)[metal.ravel()].sum()  # into both halves
        field = np.where(insulated & ~metal, np.nan, volts.reshape(metal.shape) / current_ma)
        potentials[name] = Potential(section, z_mm, field, electrode)
    return potentials


def _relax(
    conductance: sparse.csr_array, volts: np.ndarray, free: np.ndarray, guess: Callable
) -> np.ndarray:
    """Conjugate gradients for the `free` potentials, with the others held."""
    shape = conductance.shape
    change, failed = cg(
        LinearOperator(shape, lambda v: free * (conductance @ v), dtype=float),
        -(conductance @ volts) * free,
        M=LinearOperator(shape, lambda currents: free * guess(currents), dtype=float),
        rtol=_TOLERANCE,
        maxiter=5000,
    )
    if failed:
        raise InputError("the field did not converge; are the conductivities in S/m?")
    return volts + change


class _Tissue:
    """Nothing but the electrode changes along z, so the matrix of a layer of prisms is

    overlap_z ⊗ across + difference_z ⊗ along

    where `across` and `along` are matrices of the section, for currents in those directions.
    """

    def __init__(self, nerve: Nerve, section: CrossSection, conductor: Conductor) -> None:
        self._section = section
        nodes_mm, triangles = section.nodes_mm, section.triangles
        mesh = skfem.MeshTri(nodes_mm.T.copy(), triangles.T.copy())
        self._basis = skfem.Basis(mesh, skfem.ElementTriP1())
        in_nerve = shapely.contains_xy(nerve.outline, *nodes_mm[triangles].mean(1).T)
        outside = np.where(in_nerve, conductor.epineurium_s_m, conductor.saline_s_m)
        in_fascicle = section.fascicle >= 0
        self._across_s_m = np.where(in_fascicle, conductor.endoneurium_across_s_m, outside)
        self._along_s_m = np.where(in_fascicle, conductor.endoneurium_along_s_m, outside)

        inner, outer, fascicle = section.perineurium()
        diameters_mm = np.array([diameter_mm(each) for each in nerve.fascicles.values()])
        thickness_mm = conductor.perineurium_fraction * diameters_mm[fascicle]
        length_mm = np.hypot(*(nodes_mm[inner[:, 0]] - nodes_mm[inner[:, 1]]).T)
        self._sheet_s_m = conductor.perineurium_s_m * length_mm / thickness_mm
        self._sheet_mm = nodes_mm[inner].mean(1)
        identity = sparse.eye_array(len(nodes_mm), format="csr")
        self._jump = identity[inner.ravel()] - identity[outer.ravel()]
        self._whole = self._matrices(np.ones(self._basis.dx.shape), np.ones(len(inner)))

    def conductance(self, z_mm: np.ndarray, electrode: Electrode) -> sparse.csr_array:
        """Between all nodes, in the order [z, node]."""
        quadrature_mm = np.moveaxis(np.asarray(self._basis.global_coordinates()), 0, -1)
        body_mm = [electrode.half_height_mm(each) for each in (quadrature_mm, self._sheet_mm)]
        layers = np.arange(len(z_mm) - 1)
        touched = z_mm[:-1] < body_mm[0].max()
        groups = [(~touched, self._whole)]
        for layer in layers[touched]:
            low, high = z_mm[layer : layer + 2]
            open_shares = (np.clip((high - each) / (high - low), 0, 1) for each in body_mm)
            groups.append((layers == layer, self._matrices(*open_shares)))
        return sum(
            sparse.kron(sparse.csr_array(of_z), of_section, format="csr")
            for chosen, matrices in groups
            for of_z, of_section in zip(_along_z(z_mm, chosen), matrices, strict=True)
        )

    def solver(self, z_mm: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From currents to potentials without the electrode: a 2-D problem for each mode in z."""
        overlap, difference = _along_z(z_mm, np.ones(len(z_mm) - 1, bool))
        curvatures, modes = linalg.eigh(difference[:-1, :-1], overlap[:-1, :-1])
        inner = np.flatnonzero(~self._section.on_boundary)
        across, along = (matrix[inner][:, inner].tocsc() for matrix in self._whole)
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        factors = [splu(across + each * along, **symmetric) for each in curvatures]

        def potentials(currents: np.ndarray) -> np.ndarray:
            currents = currents.reshape(len(z_mm), -1)
            loads = zip(factors, modes.T @ currents[:-1, inner], strict=True)
            result = np.zeros_like(currents)
            result[:-1, inner] = modes @ np.array([factor.solve(load) for factor, load in loads])
            return result.ravel()

        return potentials

    def _matrices(self, share: np.ndarray, sheet_share: np.ndarray) -> list[sparse.csr_array]:
        """`across` and `along`, where the electrode leaves these shares of the tissue."""
        across = _stiffness.assemble(self._basis, sigma=self._across_s_m[:, None] * share)
        along = _mass.assemble(self._basis, sigma=self._along_s_m[:, None] * share)
        sheet = sparse.kron(sparse.diags_array(self._sheet_s_m * sheet_share), _OVERLAP)
        across = across + self._jump.T @ sheet @ self._jump
        return [sparse.csr_array(across), sparse.csr_array(along)]


# Of a linear element of unit length: the integrals of u·v and of u′·v′.
_OVERLAP = np.array([[2, 1], [1, 2]]) / 6
_DIFFERENCE = np.array([[1, -1], [-1, 1]])


def _along_z(z_mm: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """`overlap_z` and `difference_z` of the layers in this mask."""
    matrices = np.zeros((2, len(z_mm), len(z_mm)))
    for layer in np.flatnonzero(layers):
        ends, height_mm = slice(layer, layer + 2), z_mm[layer + 1] - z_mm[layer]
        matrices[:, ends, ends] += [_OVERLAP * height_mm, _DIFFERENCE / height_mm]
    return matrices
