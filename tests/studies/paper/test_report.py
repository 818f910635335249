import json

import pytest

from mpird.cli.main import main


@pytest.mark.slow
def test_the_quick_paper(tmp_path):
    assert main(["paper", "--quick", "-o", str(tmp_path)]) == 0
    page, claims = (tmp_path / "report.html").read_text(), json.loads((tmp_path / "claims.json").read_text())
    assert list(claims) == [*(f"Table {n}" for n in range(1, 5)), *(f"Figure {n}" for n in range(1, 9))]
    assert page.count("data:image/png") == 8 and "http" not in page.replace("base64", " ").split("<img")[0]
    assert 1e-4 < claims["Figure 5"][0]["measured"] < 5e-4
    assert max(claim["measured"] for claim in claims["Figure 8"]) < 1e-11
    second = {claim["what"]: claim["measured"] for claim in claims["Figure 2"]}
    assert second["N = 1: error at γ_N (at most)"] == pytest.approx(1.09e-8, rel=0.01) and second["N = 3: steps"] == 57
    assert second["N = 3: error at γ_N with β = 0 (at most)"] == pytest.approx(4.9e-13, rel=0.02)
    assert [claim["what"] for n in range(1, 5) for claim in claims[f"Table {n}"] if not claim["holds"]] == [
        "N = 3: γ*",
        "N = 5: the middle of α15's range",
    ]
