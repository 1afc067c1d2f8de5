# The viscous Burgers equation, whose banded A is not symmetric.
model:
  name: burgers
  n: 100
  viscosity: 0.01
  gamma: 0.1
solver: auto
simulation:
  t_final: 2
