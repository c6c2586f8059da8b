import re

import numpy as np
import pandas as pd
import pytest
from pyteomics.mass import fast_mass
from studies import FLAWLESS, simulated

from dia_plugins.data.scans import Window
from dia_plugins.simulation.dia_library import simulate_library
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool.exports.simulated import write_library_tsv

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


@pytest.fixture(scope="module")
def dia_study():
    rng, letters = np.random.default_rng(0), list("ACDEFGHIKLMNPQRSTVWY")
    proteins = {f"P{n}": "".join(rng.choice(letters, 400)) for n in range(40)}
    design = Acquisition(
        windows=(Window(400, 1000),), per_minute=4, absent_per_minute=2, follows_sequence=True
    )
    return simulate_runs(design, proteins)


def test_peptides_of_given_proteins_elute_by_their_sequence(dia_study):
    planted, times_s = dia_study.planted, {}
    assert all(any(one.residues in own for own in dia_study.proteins.values()) for one in planted)
    assert 0 < np.mean([bool(re.search("[KR][^P]", one.residues)) for one in planted]) < 0.5
    assert all(times_s.setdefault(one.residues, one.apex_s) == one.apex_s for one in planted)
    assert len(times_s) < len(planted) == len({(one.residues, one.charge) for one in planted})
    greasy = [sum(map(residues.count, "FILW")) for residues in times_s]
    assert np.corrcoef(greasy, list(times_s.values()))[0, 1] > 0.7


def test_the_library_lists_planted_and_absent_precursors_a_little_off(dia_study, tmp_path):
    path = write_library_tsv(simulate_library(dia_study), tmp_path / "library.tsv")
    table = pd.read_csv(path, sep="\t")
    entries = table.groupby(["PeptideSequence", "PrecursorCharge"])
    assert len(entries) == len(dia_study.planted) + len(dia_study.absent)
    assert len(dia_study.absent) / len(entries) == pytest.approx(1 / 3, abs=0.07)
    assert entries.size().max() == 12
    assert table.ProteinName.notna().all()
    irt_of = entries.Tr_recalibrated.first()
    irts = [irt_of[one.residues, one.charge] for one in dia_study.planted]
    assert 0.99 < np.corrcoef(irts, [one.apex_s for one in dia_study.planted])[0, 1] < 0.9999
    for ion in table[table.ModifiedPeptide == table.PeptideSequence].head(50).itertuples():
        n, kind = ion.FragmentSeriesNumber, ion.FragmentType
        part = ion.PeptideSequence[-n:] if kind == "y" else ion.PeptideSequence[:n]
        expected = fast_mass(part, ion_type=kind, charge=ion.FragmentCharge)
        assert ion.ProductMz == pytest.approx(expected, abs=1e-4)
