# A linear plant with no code: two masses on springs, pushed at the first and measured at the second.
model:
  name: linear
  A:                      # or a file: plant.mat, A.csv, plant.npz:variable, ...
    - [0, 0, 1, 0]
    - [0, 0, 0, 1]
    - [-2, 1, -0.05, 0]
    - [1, -1, 0, -0.05]
  B: [0, 0, 1, 0]
  C: [0, 1, 0, 0]         # or the weight Q itself
  R: 0.1
solver: auto
simulation:
  y0: [0, 1, 0, 0]
  t_final: 20
  samples: 201
