import numpy as np
import pytest
from studies import FLAWLESS, simulated

RESIDUE_DA = {
    **{"G": 57.02146, "A": 71.03711, "S": 87.03203, "P": 97.05276, "V": 99.06841, "T": 101.04768},
    **{"L": 113.08406, "I": 113.08406, "N": 114.04293, "D": 115.02694, "Q": 128.05858},
    **{"K": 128.09496, "E": 129.04259, "H": 137.05891, "F": 147.06841, "R": 156.10111},
    **{"Y": 163.06333, "W": 186.07931},
}


def test_masses_are_real():
    for analyte in simulated(targets=5, heavy=True):
        peptide = analyte.peptide
        y4 = sum(RESIDUE_DA[letter] for letter in peptide.sequence[-4:]) + 18.01056 + 1.00728
        label = {"K": 8.0142, "R": 10.0083}[peptide.sequence[-1]]
        assert peptide.product_mz[:, 0] == pytest.approx([y4, y4 + label], abs=1e-3)
        whole = sum(RESIDUE_DA[letter] for letter in peptide.sequence) + 18.01056
        assert peptide.precursor_mz[0] == pytest.approx(whole / peptide.charge + 1.00728, abs=1e-3)


def test_the_truth_describes_tailing_traces():
    analyte = simulated(
        targets=1, noise=0, heights=(1e5, 1e5), step_min=0.01, points=500, **FLAWLESS
    )[0]
    traces = analyte.traces
    apex = round(traces.point_at(analyte.apex_min)[0])
    window = traces.intensities[0, 0, analyte.area[0, 0].argmax(), apex - 25 : apex + 36]
    assert abs(window.argmax() - 25) <= 1
    assert window[45] > 2 * window[5]
    assert window.sum() * 0.6 == pytest.approx(analyte.area[0, 0].max(), rel=0.03)


def test_bias_is_in_the_areas_and_varies_along_the_gradient():
    study = simulated(targets=80, loading_log2=1, **FLAWLESS)
    logs, bias = (
        np.log2([a.area.sum((1, 2)) for a in study]),
        np.array([a.bias_log2 for a in study]),
    )
    assert (logs - bias).std(1).mean() < 0.2 < logs.std(1).mean()
    assert bias.std(0).mean() > 0.1
