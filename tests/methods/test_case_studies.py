import pytest

from benchmarks.case_studies import ROWS, errors


@pytest.mark.parametrize(
    "row", [row for row in ROWS if any(row.reference)], ids=lambda row: f"{row.system}, {row.label}"
)
def test_against_the_reference_and_the_book(row):
    tolerance = 1e-2 if (row.system, row.method) == ("butterworth", "lanczos") else 1e-3
    for found, reference, published, margin in zip(
        errors(row), row.reference, row.published, row.agrees, strict=True
    ):
        assert reference is None or found == pytest.approx(reference, rel=tolerance)
        assert margin is None or published == pytest.approx(found, rel=margin)
