# An excitable medium of two fields, with an input on the first alone.
model:
  name: fitzhugh_nagumo
  n: 400
  dimensions: 1
  gamma: 0.1
solver: auto
simulation:
  t_final: 20
