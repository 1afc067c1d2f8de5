"""Three heaters remove a cold spot from an unstable L-shaped plate: y′ = κΔy + 4y − y³ + Bu."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.poisson import laplace, mass

import sdre

mesh = skfem.MeshTri.init_lshaped().refined(4)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inner = mesh.interior_nodes()  # The rim stays at 0, so its nodes are not states.
M = mass.assemble(basis)[inner][:, inner]
K = laplace.assemble(basis)[inner][:, inner]
x1, x2 = mesh.p[:, inner]

centres = [(-0.5, 0.5), (-0.5, -0.5), (0.5, -0.5)]
patches = np.column_stack([np.hypot(x1 - a, x2 - b) < 0.25 for a, b in centres])


class Plate(sdre.DescriptorModel):
    E = M
    B = M @ patches
    C = B.T / B.sum(axis=0)[:, None]  # The cost weighs the mean temperature of each patch.
    R = 0.01
    y0 = -3 * np.exp(-8 * ((x1 + 0.5) ** 2 + (x2 - 0.1) ** 2)) * (1 - x1**2)
    input_names = ("top", "corner", "right")

    def __init__(self, conductivity: float = 0.25) -> None:
        self.linear = 4 * M - conductivity * K
        self.plot_layout = {"kind": "mesh", "points": mesh.p, "triangles": mesh.t, "nodes": inner}

    def A(self, y: np.ndarray) -> sp.csr_array:
        return self.linear - M @ sp.diags_array(y**2)


run = sdre.simulate(Plate(), t_final=2, rtol=1e-4, samples=21)

if __name__ == "__main__":
    print(f"{len(inner)} states: cost {run.cost:.4f}, or {run.uncontrolled.cost:.4f} left alone")
    run.plot().savefig("heat_on_a_mesh.png")
