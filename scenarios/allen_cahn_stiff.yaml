# Allen-Cahn in 1D on a short interval: stiff, so X has a wide band but low off-diagonal rank.
model:
  name: allen_cahn_1d
  n: 500
  half_length: 1
  sigma: 1e-3
  gamma: 0.1
solver:
  name: hss
  tol: 1e-8
simulation:
  t_final: 5
