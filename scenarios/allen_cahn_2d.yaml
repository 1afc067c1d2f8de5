# Allen-Cahn on a square, by nested dissection.
model:
  name: allen_cahn_2d
  n: 32                   # points a side
  half_length: 1
  sigma: 1e-3
  gamma: 0.1
solver:
  name: dissection
  tol: 1e-8
simulation:
  t_final: 2
