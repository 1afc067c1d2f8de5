# An unstable flow with 3600 states, held by four heaters, with three sensors in the cost.
model:
  name: convection_2d
  n: 60                   # points a side
  actuation: patches
  sensors: true
solver: low_rank
simulation:
  t_final: 3
  sample_period: 0.05     # one Riccati equation a period
