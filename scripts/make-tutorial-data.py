"""Simulates the tutorial's logger by finite differences, which share no code with the package.

./dev python scripts/make-tutorial-data.py > examples/bar/logger.dat
"""

import datetime as dt

import numpy as np
from scipy.integrate import solve_ivp

DIFFUSIVITY, LOSS, NOISE, ROOM = 3.4e-5, 1.5e-3, 0.05, 20.0

rng = np.random.default_rng(0)
times, x = np.arange(0, 1801, 30), np.linspace(0, 0.3, 601)
# The heater is on for 20 minutes.
heater = ROOM + 40 * -np.expm1(-times / 150) * np.exp(-np.maximum(times - 1200, 0) / 300)
heater = heater.round(2)


def slope(t, T):
    around = np.r_[np.interp(t, times, heater), T, T[-2]]
    return DIFFUSIVITY * np.diff(around, 2) / x[1] ** 2 - LOSS * (T - ROOM)


start = np.full(len(x) - 1, ROOM)
bar = solve_ivp(slope, (0, 1800), start, "LSODA", times, rtol=1e-9, atol=1e-9, lband=1, uband=1).y
print('"TOA5","Bench","CR1000","1","CR1000.Std.32","CPU:bar.CR1","1","Simulated"')
print('"TIMESTAMP","RECORD","heater","near","middle","far","BattV"')
print('"TS","RN","Deg C","Deg C","Deg C","Deg C","Volts"')
print('"","","Smp","Smp","Smp","Smp","Smp"')
for row, t in enumerate(times.tolist()):
    readings = np.interp([0.05, 0.12, 0.25], x[1:], bar[:, row]) + rng.normal(0, NOISE, 3)
    cells = [f"{value:.2f}" for value in (heater[row], *readings, 12.6 - t / 2e4)]
    if row in (2, 31):
        cells[2] = '"NAN"'
    when = dt.datetime(2025, 3, 14, 9, 30) + dt.timedelta(seconds=t)
    print(f'"{when}",{row},{",".join(cells)}')
