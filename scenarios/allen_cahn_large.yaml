# Allen-Cahn on a 256 x 256 grid: 65,536 states, with the backend left to choose itself.
model:
  name: allen_cahn_2d
  n: 256                  # points a side
  half_length: 1
  sigma: 1e-3
  gamma: 0.1
solver: auto
simulation:
  t_final: 2
