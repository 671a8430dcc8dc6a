"""The README's commands for pairing, run by a shell on two homes."""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.support.devices import SYNCD, free_port, wait_for, wait_until_equal

CHECKOUT = Path(__file__).parents[2]


def test_following_the_readme_pairs_two_machines(tmp_path):
    section = (CHECKOUT / "README.md").read_text().partition("## Pair two machines")[2].partition("\n## ")[0]
    on_both, *on_each = (block.splitlines() for block in re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    assert [line.partition("#")[0].strip() for line in on_both] == ["make install", "syncd init --name NAME"]
    ports = {"nas": free_port(), "laptop": free_port()}
    stand_ins = {"nas.local": f"127.0.0.1:{ports['nas']}"}

    def on(machine):
        path = f"{Path(SYNCD).parent}:{os.environ['PATH']}"
        return {"shell": True, "text": True, "env": {"HOME": str(tmp_path / machine), "PATH": path}}

    for machine, port in ports.items():
        (tmp_path / machine / "Documents").mkdir(parents=True)
        (tmp_path / machine / "Documents" / f"from the {machine}").write_text(machine)
        said = subprocess.check_output(
            f"syncd init --name {machine} --listen 127.0.0.1:{port}", **on(machine)
        )
        stand_ins[f"{machine.upper()}-ID"] = re.search(r"(\w{8}-){6}\w{8}", said)[0]
    with ExitStack() as stack:
        for machine, (*setup, daemon) in zip(ports, on_each, strict=True):
            for line in setup:
                typed = re.sub("|".join(stand_ins), lambda found: stand_ins[found[0]], line)
                subprocess.check_call(typed, **on(machine))
            stack.callback(stack.enter_context(subprocess.Popen(f"exec {daemon}", **on(machine))).terminate)
        wait_for(lambda: (tmp_path / "nas/Documents/from the laptop").exists())
        assert len(wait_until_equal(*(tmp_path / machine / "Documents" for machine in ports))) == 2
        wait_for(lambda: subprocess.call("syncd status", **on("laptop")) == 0)


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert broken == []
