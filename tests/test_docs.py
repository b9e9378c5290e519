import re
from pathlib import Path

import pytest
import yaml

from dynosim import Scenario, load_scenario

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_scenarios_load(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
    for block in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        load_scenario(yaml.safe_load(block))


def test_every_scenario_key_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    schema = Scenario.model_json_schema()
    keys = {key for block in [schema, *schema["$defs"].values()] for key in block.get("properties", ())}
    assert not {key for key in keys if not re.search(rf"[`.{{ ]{key}[`:]", manual)}
