"""DAPPER's iEnKS on the parameters, with all the data at once. This runs in DAPPER's environment.

That has no DOLFINx, so it asks the process that started it for each run of the model.
"""

import os
import pickle
import sys

import dapper.mods as modelling
import numpy as np
from dapper.da_methods import iEnKS
from dapper.tools import progressbar, seeding
from dapper.tools.matrices import CovMat
from dapper.tools.randvars import RV, GaussRV


def smooth(model, start, data, noise, options):
    """The posterior's mean and spread. The state is the parameters, and stands still."""
    size = start.shape[1]
    problem = modelling.HiddenMarkovModel(
        modelling.Operator(M=size, model=lambda E, t, dt: E, noise=0),
        modelling.Operator(M=len(data), model=model, noise=noise),
        modelling.Chronology(dt=1, dko=1, K=1, BurnIn=0),
        RV(size, func=lambda _: start),
    )
    method = iEnKS(N=len(start), **options)
    method.assimilate(problem, np.zeros((2, size)), data[None])
    return method.stats.mu.s[0], method.stats.spread.s[0]


def main():
    # What libraries print must not get among the replies.
    replies, requests = os.fdopen(os.dup(1), "wb"), sys.stdin.buffer
    os.dup2(2, 1)
    progressbar.disable_progbar = progressbar.disable_user_interaction = True

    def send(*message):
        pickle.dump(message, replies)
        replies.flush()

    def model(E):
        send("run", E.tolist())
        return np.frombuffer(pickle.load(requests)).reshape(len(E), -1)

    data, std = pickle.load(requests)
    # Made once, so that DAPPER keeps the full matrix that it builds from the diagonal.
    noise = GaussRV(C=CovMat(np.full(len(data), std**2), "diag"))
    while requests.peek(1):
        start, seed, options = pickle.load(requests)
        seeding.set_seed(seed + 1)  # it refuses 0
        found = smooth(model, np.array(start), np.array(data), noise, options)
        send("done", [moment.tolist() for moment in found])


if __name__ == "__main__":
    main()
