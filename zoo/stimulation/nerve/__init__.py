"""The hybrid nerve model: a finite-element field, and fibres on NEURON that feel it.

The nerve runs along z, and the electrode lies in the plane z = 0.

- The nerve has round fascicles in an ellipse, or a user's outlines. Its section is the same all
  along it.
- The needle is 250 µm wide, and insulated but for its cone. The TIME is an insulating ribbon, with
  a site of radius 40 µm on each face.
- An electrode lies `within` the target fascicle, `close` beside it, or `shielded` behind a
  neighbour.
- Fibres are PyFibers' MRG model. One is recruited if a spike reaches its end. Each pulse meets
  fibres at rest, so refractoriness within a train is not modelled.

The paper leaves these open, and they are ours: the fascicles' sizes, the fibres' diameters, 50 µm
between a fascicle and a site outside it, and a path that keeps the needle's bare cone inside the
nerve. A needle whose cone grazes the saline converges slowly: raise `conductor.refinement` for it.

Outlines are a table with `outline`, `x_mm` and `y_mm` (or `x_um`, `y_um`), a row for each point in
order around its outline. The one named `nerve` encloses the others. Without it, their hull does.
Fascicles that cross, and an electrode outside the bath, are refused.
"""

from _somatozoo.extras import require_extra

require_extra("nerve")
