"""The hybrid nerve model: a finite-element field, and fibres on NEURON that feel it.

The nerve runs along z, and the electrode lies in the plane z = 0.
"""

from _somatozoo.extras import require_extra

require_extra("nerve")
