"""Whether low rank pays with explicit steps. It counts work and reads no clock, so that a run
repeats exactly, on any number of processes.

The times are nanoseconds, fitted to Fisher-KPP and blood flow, and ``benchmarks/auto_rank.py``
checks the outcome. Only their ratios matter.
"""

from collections.abc import Sequence

from dlr_hpc.models.terms import Load, NodalProduct, OperatorTerm, SampledTerm, Term
from dlr_hpc.settings import FilterSettings, TimeSettings
from dlr_hpc.stepping.explicit.mass import ConsistentMass, DirichletRows
from dlr_hpc.stepping.explicit.scheme import ExplicitScheme

# The calls of a stage, whatever its size: at full order, and for each variable at low rank.
_WHOLE_CALLS, _LOW_RANK_CALLS = 45e3, 230e3
# At full order, for each unknown and particle: a term, an operator, and a reading's update.
_TERM, _OPERATOR, _READING = 0.3, 0.2, 0.22
_MOST_READINGS = 48
# At low rank, for each unknown and each particle: a column of L, and a pair of columns of V.
_COLUMN, _PAIR = 2.3, 0.5
# For each sampled particle: with each unknown besides the term's own work, and with each particle.
_SAMPLE_BY_UNKNOWN, _SAMPLE_BY_PARTICLE = 3.3, 30.0
# There is no way back from full order, so low rank may take this much longer.
_ALLOWANCE = 1.1


def _is_counted(term: Term, settings: FilterSettings) -> bool:
    if isinstance(term, SampledTerm):
        return term.work is not None and settings.hyper_reduction == "adaptive"
    return isinstance(term, OperatorTerm | NodalProduct | Load | DirichletRows)


class Balance:
    """The work that low rank has saved since the start of a pass. Local, and alike everywhere.

    Attributes:
        known: whether all the work can be counted. Assemblies and solves cannot, and they cost
            full order far more than low rank.
    """

    def __init__(
        self, scheme: ExplicitScheme, terms: Sequence[Term], settings: FilterSettings, readings: int
    ) -> None:
        self._layout, self._terms, self._readings = scheme.equation.layout, terms, readings
        self._stages = len(scheme.stages)
        self.known = not isinstance(scheme.mass, ConsistentMass) and all(
            _is_counted(term, settings) for term in terms
        )
        self._operators = sum(
            len(term.operators.matrices) for term in terms if isinstance(term, OperatorTerm)
        )
        self._work = sum(term.work or 0.0 for term in terms if isinstance(term, SampledTerm))
        self.open(0)

    def open(self, particles: int) -> None:
        """Start from nothing."""
        entries = _ALLOWANCE * self._layout.size * particles
        each = self._work or _TERM * len(self._terms) + _OPERATOR * self._operators
        self._whole_step = self._stages * (_ALLOWANCE * _WHOLE_CALLS + entries * each)
        self._whole_analysis = entries * _READING * min(self._readings, particles, _MOST_READINGS)
        self._particles, self.saved = particles, 0.0

    def hopeless(self) -> bool:
        """Whether low rank loses with no modes at all, even if each step has an analysis."""
        least = self._low_rank_step([0] * len(self._layout.blocks), 0)
        return self.known and least > self._whole_step + self._whole_analysis

    def add_steps(self, count: int, ranks: Sequence[int], samples: int) -> None:
        """At these `ranks`, with so many particles in the CUR."""
        self.saved += count * (self._whole_step - self._low_rank_step(ranks, samples))

    def add_analyses(self, count: float) -> None:
        self.saved += count * self._whole_analysis

    def _low_rank_step(self, ranks: Sequence[int], samples: int) -> float:
        size, work = self._layout.size, _LOW_RANK_CALLS * len(ranks)
        widths = [1 + rank for rank in ranks]
        work += (size + self._particles) * _PAIR * max(widths) ** 2
        if self._work:
            by_unknown = size * (self._work + _SAMPLE_BY_UNKNOWN)
            work += samples * (by_unknown + _SAMPLE_BY_PARTICLE * self._particles)
            return self._stages * work
        columns = self._operators * (1 + sum(ranks))
        for term in self._terms:
            if isinstance(term, NodalProduct):
                a, b = term.variables
                columns += widths[a] * (widths[a] + 1) // 2 if a == b else widths[a] * widths[b]
        return self._stages * (work + (size + self._particles) * _COLUMN * columns)


def share_with_data(time: TimeSettings) -> float:
    """The largest share of a run's steps that can have an analysis."""
    return time.end / (time.end + time.spin_up) if time.end else 1.0
