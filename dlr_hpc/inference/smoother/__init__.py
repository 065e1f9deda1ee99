"""The posterior of constant parameters, from passes of the particles through all the data.

Everything here works on points whose prior is standard normal, with a row for each particle. Every
process holds them all and does the same arithmetic, so nothing communicates.
"""
