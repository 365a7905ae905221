"""From the one-shot gaps that a search has extrapolated to self-consistent ones.

The iteration magnifies any small change of Σ about as much as it does the first correction itself.
"""

from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.sigma.iterated.updates import Consistency
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.search import gaps_between
from gwase.workflow.search_record import SearchRecord
from gwase.workflow.stage import Runner
from gwase.workflow.stages.self_energy import SelfEnergy

# What a search allows for. The crystals of docs/self-consistency.md have less.
MAGNIFICATION = {
    Consistency.NONE: 1.0,
    Consistency.EVGW0: 1.5,
    Consistency.EVGW: 2.0,
    Consistency.QSGW: 2.0,
}
_DOUBT = 0.2  # the share of a magnified extrapolation that counts as its error


def magnified(record: SearchRecord, graph: GWGraph, run: Runner) -> SearchRecord:
    """With the gaps of the graph's fixed point at the chosen settings, and their limits."""
    assert graph.fixed_point is not None

    def gaps(sigma: SelfEnergy) -> Array:
        return gaps_between(run, sigma, record.point_ki)[1]

    first_g = gaps(graph.one_shot)
    last_g = gaps(graph.sigma)
    opening_g = np.maximum(first_g - record.mean_field_g, 1e-9)
    factor_g = np.clip(
        (last_g - record.mean_field_g) / opening_g, 1, MAGNIFICATION[graph.consistency]
    )
    missing_g = factor_g * (record.gap_g - first_g)
    error_g = np.hypot(factor_g * record.error_g, _DOUBT * missing_g)
    return replace(
        record,
        gap_g=last_g + missing_g,
        error_g=np.hypot(error_g, graph.fixed_point.tolerance),
        chosen_gap_g=last_g,
    )
