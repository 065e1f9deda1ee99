"""The posterior of a few constant parameters, from few runs: descend, fit, sample, check.

Everything here works on points ξ whose prior is standard normal, and sees the model only as a
`Forward`. It keeps no state: a stopped run is repeated from the record of its runs.
"""
