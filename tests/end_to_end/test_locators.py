"""Locators built from a document. The expected ones follow Skyline's NodeRef and ResultRef."""

import base64
import re
from xml.sax.saxutils import quoteattr

import pandas as pd
import pytest
from documents import field

from skyline_tool.formats.skyline.blocks import ReportFile

CAFFEINE = 'custom_ion_name="Caffeine" neutral_formula="C8H10N4O2"'
MASSES = 'neutral_mass_monoisotopic="194.0803757" neutral_mass_average="194.19"'
ACCESSIONS = "InChiKey:RYYVLZVUVIJVGH-UHFFFAOYSA-N\tCAS:58-08-2"
ACCESSION_ID = 'id="#$#' + ACCESSIONS.replace("\t", "$") + '"'
INCHI_KEY = "RYYVLZVUVIJVGH-UHFFFAOYSA-N"
PRECURSOR, Y3 = 'fragment_type="precursor"', 'fragment_type="y" fragment_ordinal="3"'
CARBAMIDOMETHYL = '<static_modification aminoacid="C" formula="H3C2NO"/>'


def ion(attributes):
    return f"<transition {attributes}><product_mz>100</product_mz></transition>"


def custom(attributes):
    return ion(f'fragment_type="custom" product_charge="1" {attributes}')


def compact(*transitions):
    message = b"".join(field(1, one + field(20, 100.0)) for one in transitions)
    return f"<transition_data>{base64.b64encode(message).decode()}</transition_data>"


def precursor(ions, attributes='charge="2"', peaks='<precursor_peak replicate="R"/>'):
    results = f"<precursor_results>{peaks}</precursor_results>"
    return f'<precursor precursor_mz="100" {attributes}>{results}{ions}</precursor>'


def peptide(sequence, ions=None, **options):
    bare = re.sub(r"\[.*?\]|-.*", "", sequence)
    inside = precursor(ions or ion(Y3 + ' product_charge="1"'), **options)
    return f'<peptide sequence="{bare}" modified_sequence="{sequence}">{inside}</peptide>'


def molecule(attributes, ions=None, adduct="[M+H]", charge=1):
    inside = precursor(ions or ion(PRECURSOR), f'charge="{charge}" ion_formula="{adduct}"')
    return f"<molecule {attributes}>{inside}</molecule>"


def read(path, *columns):
    table = ReportFile(path, lambda _, headers: {n: headers.index(n) for n in columns}).whole()
    return table.to_pandas()


@pytest.fixture
def locators(tmp_path):
    """Without the type. `targets` go into the list L unless they bring their own."""

    def build(targets, column="TransitionLocator", version=23.1, settings="", paths=("a.raw",)):
        files = (f'<sample_file id="f{n}" file_path={quoteattr(p)}/>' for n, p in enumerate(paths))
        if targets.startswith(("<peptide ", "<molecule ")):
            targets = f'<peptide_list label_name="L">{targets}</peptide_list>'
        (path := tmp_path / "a.sky").write_text(
            f'<srm_settings format_version="{version}"><settings_summary>{settings}'
            f'<measured_results><replicate name="R">{"".join(files)}</replicate>'
            f"</measured_results></settings_summary>{targets}</srm_settings>"
        )
        return [one.partition(":")[2] for one in read(path, column)[column]]

    return build


def modifications(*elements):
    inside = f"<static_modifications>{''.join(elements)}</static_modifications>"
    return f"<peptide_modifications>{inside}</peptide_modifications>"


def test_proteins_go_by_the_name_that_skyline_shows(locators):
    one = peptide("PEPK")
    found = locators(
        f'<protein name="P" label_name="Own">{one}</protein><protein name="Own">{one}</protein>'
        f'<protein_group name="A / B"><protein name="A"/><protein name="B"/>{one}</protein_group>'
        f"<peptide_list>{one}{one}</peptide_list>"
    )
    stems = "/Own/PEPK", "/Own?index=1/PEPK", '/"A / B"/PEPK', "//PEPK", "//PEPK?index=1"
    assert found == [f"{stem}/light++/y3+" for stem in stems]


def test_ions_of_peptides(locators):
    expected = {
        f'{PRECURSOR} mass_index="-1"': "precursor [M-1]++",
        PRECURSOR: "precursor++",
        f'{PRECURSOR} product_charge="1"': "precursor+",
        f'{Y3} product_charge="4" decoy_mass_shift="3"': "y3++++",
        f'{Y3} product_charge="4" loss_neutral_mass="18"': "y3++++?index=1",
        f'{Y3} product_charge="5"': "y3, +5",
        f'{Y3} product_charge="-2"': "y3--",
        f'{Y3} product_charge="-3"': "y3, -3",
        'fragment_type="zh" fragment_ordinal="2" product_charge="1"': "zh2+",
        'fragment_type="custom" measured_ion_name="TMT-127/N"': '"TMT-127/N"',
    }
    found = locators(peptide("PEPK", "".join(map(ion, expected))))
    assert found == [f"/L/PEPK/light++/{level}" for level in expected.values()]


def test_spectrum_filters_and_optimization_steps_are_not_in_a_name(locators):
    peaks = "".join(f'<precursor_peak replicate="R" step="{step}"/>' for step in (-1, 0, 1))
    filtered = '<spectrum_filter><filter column="Analyzer"/></spectrum_filter>' + ion(Y3)
    both = precursor(ion(Y3), peaks=peaks) + precursor(filtered)
    found = locators(
        f'<peptide sequence="PEPK" modified_sequence="PEPK">{both}</peptide>',
        "PrecursorResultLocator",
    )
    assert found == ["/L/PEPK/light++/R", "/L/PEPK/light++?index=1/R"]


def test_a_rounded_modification_is_restored_or_has_no_locator(locators):
    targets = peptide("PEC[+57.0]K") + peptide("PEM[+16.0]K")
    known = modifications(CARBAMIDOMETHYL)
    restored = "/L/PEC[+57.021464]K/light++/y3+"
    assert locators(targets, version=3.72, settings=known) == [restored, ""]
    average = '<transition_prediction precursor_mass_type="Average"/>'
    assert locators(targets, version=3.72, settings=known + average) == ["", ""]
    # From 3.73 on, a document has Skyline's own text.
    assert locators(targets, version=3.73, settings=known)[0] == "/L/PEC[+57.0]K/light++/y3+"
    unstated = f'<peptide sequence="PECK">{precursor(ion(Y3))}</peptide>'
    assert locators(unstated, version=1.2, settings=known) == [""]
    assert locators(unstated, version=1.2) == ["/L/PECK/light++/y3+"]


def test_a_crosslinked_ion_goes_by_its_first_peptide(locators):
    sequence = "PEKR-AKR-[+138.06808@3,2]"
    linked = ion(Y3).replace("</t", '<linked_fragment_ion fragment_type="b"/></t')
    targets = peptide(sequence, ion(Y3) + linked)
    assert locators(targets) == [f"/L/{sequence}/light++/y3+{end}" for end in ("", "?index=1")]
    assert locators(targets, version=20.2) == ["", ""]  # Skyline rewrites the older form


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        (CAFFEINE, "/L/Caffeine/light[M+H]/Caffeine"),
        (f"{CAFFEINE} {ACCESSION_ID}", f"/L/Caffeine/light[M+H]/{INCHI_KEY}"),
        (f'neutral_formula="C8H10" {ACCESSION_ID}', f"/L/{INCHI_KEY}/light[M+H]/{INCHI_KEY}"),
        ('neutral_formula="C8H10N4O2"', "/L/C8H10N4O2/light[M+H]/C8H10N4O2"),
        (
            f'custom_ion_name="PC(16:0/18:1)" {MASSES}',
            '/L/"PC(16:0/18:1)"/light[M+H]/"PC(16:0/18:1)"',
        ),
        (MASSES, ""),  # Skyline words it in the user's language and number format
    ],
)
@pytest.mark.parametrize("ions", [ion(PRECURSOR), compact(field(24, 7))], ids=["xml", "compact"])
def test_a_precursor_ion_takes_the_key_of_its_molecule(attributes, expected, ions, locators):
    assert locators(molecule(attributes, ions)) == [expected]


@pytest.mark.parametrize(
    ("adduct", "charge", "expected"),
    [
        ("C8H10[M+Na]", 1, "light[M+Na]"),
        ("C8H10[M+2H]2+", 2, "light[M+2H]2+"),
        ("[M-H]-", -1, "light[M-H]-"),
        ("[M6C13+]", 1, "light[M6C13+]"),
        ("[M+]", 1, "light+"),
        ("[M++]", 2, "light++"),
        ("[2M+]", 1, "light+"),
        ("[M-3]", -3, "light, -3"),
    ],
)
def test_an_adduct_is_named_unless_it_is_only_a_charge(adduct, charge, expected, locators):
    found = locators(molecule(CAFFEINE, None, adduct, charge), "PrecursorLocator")
    assert found == [f"/L/Caffeine/{expected}"]


def test_adducts_that_skyline_works_out_on_opening_have_no_locator(locators):
    for column in ("PrecursorLocator", "TransitionLocator", "PrecursorResultLocator"):
        assert locators(molecule(CAFFEINE), column, version=3.71) == [""]
        assert locators(molecule(CAFFEINE, adduct="C8H11N4O2"), column) == [""]


def test_fragments_of_molecules_go_by_accession_name_formula_or_place(locators):
    def text(number, value):
        return field(number, field(1, value.encode()))

    written = [
        f'custom_ion_name="F" {ACCESSION_ID}',
        'custom_ion_name="F [M+H]" ion_formula="C6H8[M+]"',
        'ion_formula="C6H7N3O[M+H]+"',
        f'ion_formula="[M+]" {MASSES}',
    ]
    packed = text(6, "F") + text(30, ACCESSIONS), text(6, "F [M+H]"), text(1, "C6H7N3O"), b""
    expected = [f"/L/Caffeine/light[M+H]/{n}" for n in (INCHI_KEY, "F [M+H]", "C6H7N3O", 3)]
    for ions in ("".join(map(custom, written)), compact(*(field(24, 8) + p for p in packed))):
        assert locators(molecule(CAFFEINE, ions)) == expected


@pytest.mark.parametrize("formula", ["C6H4H'3", "C6H4D3", "CH3C5H4"])
def test_a_formula_that_skyline_rewrites_spoils_the_index_of_others(formula, locators):
    ions = [f'ion_formula="{formula}[M+]"', 'ion_formula="C6H7[M+]"', 'custom_ion_name="F"']
    found = locators(molecule(CAFFEINE, "".join(map(custom, ions))))
    assert found == ["", "", "/L/Caffeine/light[M+H]/F"]


@pytest.mark.parametrize(
    ("paths", "levels"),
    [
        (["D:\\a.raw?centroid_ms2=true", "D:\\b.raw"], ["R?filename=a.raw", "R?filename=b.raw"]),
        (
            ["D:\\R&D\\p.wiff|s|0", "p.wiff|t|1"],
            ['R?filepath="D:\\R&D\\p.wiff|s|0"', "R?filepath=p.wiff|t|1"],
        ),
        # Skyline drops some options on opening, and a server's file has its name in them.
        (["D:\\a.raw?centroid_ms2=true", "E:\\a.raw"], [None, "R?filepath=E:\\a.raw"]),
        (["unifi:path=a", "D:\\b.raw"], [None, None]),
    ],
)
def test_files_of_one_replicate(paths, levels, locators):
    peaks = "".join(f'<precursor_peak replicate="R" file="f{n}"/>' for n in range(2))
    found = locators(peptide("PEPK", peaks=peaks), "PrecursorResultLocator", paths=paths)
    assert found == [f"/L/PEPK/light++/{level}" if level else "" for level in levels]


def test_locators_that_skyline_exported_are_rebuilt(data, locators):
    exported = pd.read_csv(data / "exports/diaqc/HeLa_all_annotations.csv").ElementLocator
    pattern = r"Transition:/(.+)/(.+)/light(\++)/([a-z]+)(\d*)(?: \[M(.*)\])?(\++)"
    wanted = exported[exported.str.fullmatch(pattern)]
    assert len(wanted) == exported.str.startswith("Transition:").sum() > 0
    for (protein, sequence, charge), rows in wanted.str.extract(pattern).groupby([0, 1, 2]):
        ions = "".join(
            ion(
                f'fragment_type="{kind}" fragment_ordinal="{ordinal or 0}" '
                f'mass_index="{isotope or 0}" product_charge="{len(mark)}"'
            )
            for kind, ordinal, isotope, mark in rows[[3, 4, 5, 6]].fillna("").to_numpy()
        )
        one = peptide(sequence, ions, attributes=f'charge="{len(charge)}"')
        found = locators(f'<protein name="{protein}">{one}</protein>')
        assert [f"Transition:{path}" for path in found] == wanted[rows.index].tolist()


def test_every_result_of_a_real_document_has_a_locator_of_its_own(data):
    for path in (p for p in data.glob("documents/*/*") if p.suffix in (".sky", ".zip")):
        rows = read(path, "PrecursorResultLocator", "Molecule", "ReplicateName")
        if path.name.startswith("DocumentSerializerTest"):  # its molecules are of format 3.62
            rows = rows[rows.Molecule == ""]
        found = rows.PrecursorResultLocator[rows.ReplicateName != ""]
        assert found.is_unique and (found != "").all(), path
