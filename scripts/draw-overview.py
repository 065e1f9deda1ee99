"""Draws the README's picture.

./dev dlr-hpc run fisher-kpp-sensors --out runs/overview
./dev python scripts/draw-overview.py runs/overview > docs/images/overview.svg
"""

import sys
from pathlib import Path

from dlr_hpc.report import fields
from dlr_hpc.report.parameters import course_panel
from dlr_hpc.report.plot import figure
from dlr_hpc.report.stored import read_run

run = read_run(Path(sys.argv[1]))
nu = fields.in_order(run)[0]
bar = fields.colour_bar([nu.layers["mean"], nu.layers["true"]])
panels = [
    course_panel(run, "theta_3", "One of six parameters"),
    fields.map_panel(nu, nu.layers["mean"], "Diffusivity from 8 sensors", bar, marks=True),
    fields.map_panel(nu, nu.layers["true"], "True diffusivity", bar),
]
print(figure(panels, 3, 290))
