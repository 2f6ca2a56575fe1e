"""The manual's pages, followed as they stand."""

import re

from harness import PROJECT, items, until


def code_blocks(page):
    text = (PROJECT / "docs" / page).read_text()
    return re.findall(r"^```[\w,]+\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def test_the_examples_of_the_python_page_run(site, api):
    _, worker, main = code_blocks("python.md")
    api.stored = {"app": items(behaviorMaxPoints=300)}
    (site.folder / "main.py").write_text(main)
    process = site.python("main.py", CONFIG_DIR="config")
    assert (process.wait(), process.stdout) == (0, "300\n")

    site.listen()
    process = site.python("-c", worker, CONFIG_DIR="config")
    until("a read", lambda: process.stdout.startswith("window: 5\n300 points, 90.0 mph\n"))
    site.run("set --wait trajSmoothWindowSize=3")
    assert "window: 3\n" in process.stdout


class Operator:
    """Types the page's commands, with this site's addresses in place of the page's."""

    def __init__(self, site):
        self._site = site
        self.places = {"kafka:9092": site.brokers, "/var/lib/mdx-config": "data"}
        self._exports = ""

    def start(self, block):
        for theirs, ours in self.places.items():
            block = block.replace(theirs, ours)
        script = self._exports + block
        self._exports += "".join(re.findall(r"^export .*\n", block, re.MULTILINE))
        return self._site.start("bash", "-ec", script, MDX_CONFIG_BROKERS="")

    def run(self, block):
        process = self.start(block)
        assert process.wait() == 0, process.stdout + process.stderr
        assert "warning" not in process.stderr
        return process.stdout


def test_a_deployment_moves_in_step_by_step_and_no_worker_reads_an_older_value(site, api):
    install, check, one_line, status, serve, import_, set_ = code_blocks("upstream.md")
    operator = Operator(site)
    # Each replica of ours, with the value that was running when it started.
    ours = []

    def start_ours(name, points):
        replica = site.application(name, one_line)
        ours.append((replica, points))
        replica.reads(points=points, frames=9)
        return replica

    def update_through_api(points, replicas):
        reference = api.update({"app": items(behaviorMaxPoints=points)})
        until("the API's status", lambda: api.statuses[reference] == "success")
        for replica in replicas:
            replica.reads(points=points)

    # Before: the API has stored changes that the topic no longer has.
    api.stored = {
        "app": items(behaviorMaxPoints=300, sourceType="kafka"),
        "sensors": [
            *site.baseline["sensors"],
            {"id": "cam-7", "configs": items(sensorMinFrames=9)},
        ],
    }
    east, west = site.application("east"), site.application("west")
    east.reads(points=300, frames=9)
    west.reads(points=300, frames=9)

    # 1. `python/check` and `scripts/check-package` install both.
    assert install == "pip install ./python\ncargo install --locked --path .\n"
    assert operator.run(check) == "success\n"

    # 2.
    east.stop()
    east = start_ours("east", 300)
    update_through_api(310, [east, west])
    west.stop()
    west = start_ours("west", 310)
    update_through_api(320, [east, west])
    until("the fleet", lambda: operator.run(status).count(": current") == 2 + 4)

    # 3.
    operator.places["127.0.0.1:8082"] = "127.0.0.1:0"
    service = operator.start(serve)
    ready = until("the service", lambda: service.stdout.partition("\n")[0])
    operator.places["127.0.0.1:8082"] = ready.removeprefix("ready http://")

    # 4.
    printed = operator.run(import_)
    assert re.search(r"cam-7/sensorMinFrames: 4 \(baseline of default.* -> 9\n", printed)
    assert "applied: 4 of 4 workers" in printed
    assert "replica east: current" in printed
    assert "replica west: current" in printed
    assert '"sourceType"' not in operator.run("mdx-config export")

    # 5. The API's copy is now old, and it still answers each replica that starts.
    assert "applied: 4 of 4 workers" in operator.run(set_)
    assert api.stored["app"][0]["value"] == "320"
    north = start_ours("north", 400)
    update_through_api(410, [east, west, north])
    assert "410" in operator.run("mdx-config history")

    for replica, at_start in ours:
        replica.stop()
        for points in replica.said("points").values():
            assert points == sorted(points)
            assert points[0] == at_start
        assert {frames for read in replica.said("frames").values() for frames in read} == {9}
    assert api.stalls == []


def test_the_tutorial_prints_what_it_says(site):
    blocks = code_blocks("tutorial.md")
    [serve] = [block for block in blocks if block.startswith("mdx-config serve")]
    [listen] = [block for block in blocks if "mdx-config listen" in block]
    [program] = [block for block in blocks if "import Monitor" in block]

    service = site.start("bash", "-c", serve.strip() + " --http 127.0.0.1:0")
    url = until("the service", lambda: service.stdout.partition("\n")[0]).split()[1]
    listener = site.start("bash", "-c", listen)
    until("the listener", lambda: "ready replica=east bootstrap=answered" in listener.stdout)
    worker = site.python("-c", program)
    until("the worker", lambda: "tracking up to 250 points" in worker.stdout)
    until("its progress", lambda: ", progress" in site.run("status"))

    steps = re.findall(r"^\$ (mdx-config .*)\n((?:[^$].*\n)*)", "$\n".join(blocks), re.MULTILINE)
    assert len(steps) == 5
    for command, shown in steps:
        process = site.start("bash", "-c", command, MDX_CONFIG_SERVER=url)
        process.wait()
        printed = re.sub(r"^waiting: .*\n", "", process.stdout + process.stderr, flags=re.MULTILINE)
        assert re.fullmatch(re.escape(shown).replace("…", ".+"), printed), printed
