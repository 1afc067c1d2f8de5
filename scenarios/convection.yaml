# An unstable flow on a square, held by four heaters, with the whole field in the cost.
model:
  name: convection_2d
  n: 32                   # points a side
  actuation: patches      # or everywhere, subdomain, boundary
  diffusion: 0.04
  wind: [0.3, -0.3]
  growth: 2.3
  gamma: 0.1
solver: auto
simulation:
  t_final: 3
