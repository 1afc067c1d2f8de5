"""Two stirrers hold four unstable vortices in a box: v′ + (v·∇)v = νΔv − ∇p + f + Bu."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import curl, ddot, div, dot, grad, mul

import sdre

mesh = skfem.MeshTri.init_symmetric().refined(3)
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))  # Taylor–Hood elements.
pressure = velocity.with_element(skfem.ElementTriP1())
n, wall = velocity.N, velocity.get_dofs().all()
is_free = sp.diags_array(1.0 * ~np.isin(np.arange(n), wall))
CENTRES, VISCOSITY = [(0.5, 0.5), (0.35, 0.25)], 0.008


def four_vortices(x: np.ndarray) -> np.ndarray:
    """The steady flow that the force f sustains. The state is the deviation from it."""
    shape = np.cos(np.pi * x) - np.cos(3 * np.pi * x)
    slope = 3 * np.sin(3 * np.pi * x) - np.sin(np.pi * x)
    return np.array([shape[0] * slope[1], -slope[0] * shape[1]]) / 4


def stirrer(a: float, b: float) -> np.ndarray:
    """The force of a swirl about the point (a, b)."""

    def swirl(x: np.ndarray) -> np.ndarray:
        return np.array([b - x[1], x[0] - a]) * np.exp(-30 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))

    return np.pad(
        is_free @ skfem.LinearForm(lambda v, w: dot(swirl(w.x), v)).assemble(velocity),
        (0, pressure.N),
    )


steady = velocity.project(four_vortices)
M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
K = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))).assemble(velocity)
G = skfem.BilinearForm(lambda p, v, _: p * div(v)).assemble(pressure, velocity)
convection = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(u), w.wind), v))
shear = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(w.wind), u), v))
self_convection = skfem.LinearForm(lambda v, w: dot(mul(grad(w.wind), w.wind), v))
oseen = VISCOSITY * K + sum(form.assemble(velocity, wind=steady) for form in (convection, shear))
# The wall's rows and the continuity equation are constraints, so they are zero rows of E.
linear, mass = skfem.enforce(
    sp.bmat([[-oseen, G], [G.T, None]], "csr"),
    sp.block_diag([M, sp.csr_matrix((pressure.N, pressure.N))], "csr"),
    D=wall,
)


class Box(sdre.DescriptorModel):
    E, R = mass, 1.0
    B = 10 * np.column_stack([stirrer(*centre) for centre in CENTRES])
    C = 10 * B.T  # The cost weighs the swirl at each stirrer.

    def A(self, y: np.ndarray) -> sp.csr_array:
        nonlinear = sp.csr_array(is_free @ convection.assemble(velocity, wind=y[:n]))
        nonlinear.resize(linear.shape)
        return linear - nonlinear

    def f(self, y: np.ndarray) -> np.ndarray:  # This is A(y) y, but far quicker.
        nonlinear = is_free @ self_convection.assemble(velocity, wind=y[:n])
        return linear @ y - np.pad(nonlinear, (0, pressure.N))


# The start is the flow that a kick from the first stirrer leaves. Its last pressure is set to 0.
kicked = sp.block_array([[M, G], [G.T, None]], format="csr")
y0 = skfem.solve(*skfem.condense(kicked, 0.5 * Box.B[:, 0], D=np.append(wall, len(Box.B) - 1)))
run = sdre.simulate(Box(), y0, t_final=5, sample_period=0.5, rtol=1e-3, samples=21)

if __name__ == "__main__":
    print(f"{len(y0)} states: cost {run.cost:.3f}, or {run.uncontrolled.cost:.1f} left alone")
    figure, (*boxes, history) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    x = np.linspace(0.001, 0.999, 50)
    probes = pressure.with_element(skfem.ElementTriP2()).probes(
        np.reshape(np.meshgrid(x, x), (2, -1))
    )
    for box, each, label in zip(
        boxes, (run.uncontrolled, run), ("Left alone", "Controlled"), strict=True
    ):
        flow = steady + each.y[:n, -1]
        vorticity = pressure.project(curl(velocity.interpolate(flow)))
        colours = box.tripcolor(
            *mesh.p, mesh.t.T, vorticity, shading="gouraud", cmap="RdBu_r", vmin=-20, vmax=20
        )
        parts = ((probes @ flow[part]).reshape(50, 50) for part in velocity.split_indices())
        box.streamplot(x, x, *parts, color="0.2", linewidth=0.6, density=0.9, arrowsize=0.7)
        box.set(title=f"{label}, at t = {each.t[-1]:g}", aspect="equal", xlim=(0, 1), ylim=(0, 1))
        energy = np.sum(each.y[:n] * (M @ each.y[:n]), axis=0) / 2
        history.semilogy(each.t, energy, label=label)
    boxes[1].plot(*np.transpose(CENTRES), "o", color="gold", markeredgecolor="k")
    figure.colorbar(colours, ax=boxes, label="vorticity")
    history.set(title="Kinetic energy of the deviation", xlabel="t")
    history.legend()
    figure.savefig("navier_stokes.png")
