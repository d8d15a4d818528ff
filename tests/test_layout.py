"""The package stays easy to find one's way in."""

from tests.helpers import ROOT

PACKAGE = ROOT / "tiledclass"


def test_no_folder_has_over_15_modules():
    sizes = {init.parent.name: len(list(init.parent.glob("*.py"))) for init in PACKAGE.rglob("__init__.py")}
    assert len(sizes) > 10 and max(sizes.values()) <= 15, sizes


def test_a_stage_has_one_name_in_the_metrics_the_files_and_the_diagram(fields):
    stages = {
        *fields.run(smoothing="majority", classifier={"vectors": 20, "context": True})["stages"],
        *fields.run(segmentation="watershed")["stages"],
    }
    diagram = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("```")[1].split()
    assert len(stages) > 10 and stages <= {file.stem for file in (PACKAGE / "stages").rglob("*.py")} & set(diagram)
