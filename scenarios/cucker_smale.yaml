# A Cucker-Smale flock of 250 agents, brought to rest at the origin.
model:
  name: cucker_smale
  agents: 250
  seed: 0
  spread: 1
  sort: true
solver:
  name: hss
  tol: 1e-8
  leaf_size: 64           # small enough that the solver recurses at this size
simulation:
  t_final: 10
