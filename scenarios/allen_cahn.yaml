# Allen-Cahn in 1D on a long interval, where X is banded.
model:
  name: allen_cahn_1d
  n: 500
  half_length: 27
  sigma: 1e-3
  gamma: 0.1
solver:
  name: tink
  tol: 1e-8
simulation:
  t_final: 5
