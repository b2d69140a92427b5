# The paper's Lorenz 96 study (Table 2), for: python -m experiments.lorenz96
setup: lorenz96_setup.json  # the paper's initial state and training pairs, beside this file
dt: 0.01
train_steps: 100
horizons: [500, 900]
pairs: 500
chains: 100
stencil: [-2, -1, 0, 1]
hodmd: {lags: 6, stride: 3}
