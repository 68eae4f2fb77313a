"""The shipped alerting rules and dashboard, against promtool and what a worker exports."""

import json
import os
import re
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from app.worker.tally import Tally
from app.worker.web import metrics_registry
from tests.pipeline.driver import BOILER, Partition

FOLDER = Path(__file__).parents[2] / "examples" / "monitoring"
RULES = {
    each["alert"]: each for each in yaml.safe_load((FOLDER / "rules.yml").read_text())["groups"][0]["rules"]
}
DASHBOARD = json.loads((FOLDER / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
FROM_PROMETHEUS = {"job", "instance"}
WORKER = {"job": "brsl", "instance": "w1"}
OLD = {"process_start_time_seconds": "-86400x120"}
LATE, LOST = 'brsl_dead_letters_total{reason="late"}', 'brsl_losses_total{kind="offsets"}'
SCORED, COVERED = 'brsl_scored_total{model="m"}', 'brsl_covered_total{model="m"}'
LETTERS, LOSS = {"job": "brsl", "reason": "late"}, {"job": "brsl", "kind": "offsets"}
# The alert; one worker's series, at a value a minute; the alert's labels; minutes when it fires, and not.
CASES = [
    ("BrslWorkerDown", {"up": "1 0 1 0x20"}, WORKER, [8], [2, 7]),
    ("BrslWorkerDown", {}, {}, [5], [4]),
    ("BrslWorkerNotReady", {"brsl_ready": "0 0 1 0x20"}, WORKER, [8], [2, 7]),
    ("BrslCheckpointsStalled", {'brsl_checkpoint_age_seconds{partition="0"}': "0+60x9"}, WORKER, [6], [5]),
    ("BrslStateDamaged", {"brsl_damaged_states": "0 1 0"}, WORKER, [1], [0, 2]),
    ("BrslDataLost", OLD | {LOST: "0 0 1x90"}, LOSS, [2, 60], [1, 63]),
    ("BrslDataLost", {"process_start_time_seconds": "0x90", LOST: "1x90"}, LOSS, [0, 59], [61]),
    ("BrslDataLost", OLD | {'brsl_losses_total{kind="group"}': "0 1x9"}, {}, [], [2]),
    # A reason's first burst: on a running worker; before the first scrape; and hidden by a restart.
    ("BrslDeadLetters", OLD | {LATE: "0 0 7x30"}, LETTERS, [2, 10], [1, 13]),
    ("BrslDeadLetters", {"process_start_time_seconds": "0x30", LATE: "7x30"}, LETTERS, [0, 9], [11]),
    ("BrslDeadLetters", {"process_start_time_seconds": "-900x4 300x20", LATE: "7x25"}, LETTERS, [5], [4, 16]),
    # Old letters are not news after a gap in the scrapes.
    ("BrslDeadLetters", OLD | {LATE: "7 _x20 7x9"}, {}, [], [21, 25]),
    ("BrslChannelsSilent", {"brsl_silent_channels": "1x5 0 1x30"}, {"job": "brsl"}, [22], [5, 21]),
    ("BrslFallingBehind", {"brsl_lag_records": "20000+100x40"}, {"job": "brsl"}, [25], [24]),
    ("BrslFallingBehind", {"brsl_lag_records": "90000-100x40"}, {}, [], [30]),
    ("BrslFallingBehind", {"brsl_lag_records": "50x40"}, {}, [], [30]),
    ("BrslRepeatedSetbacks", {"brsl_setbacks_total": "0+1x40"}, WORKER, [21], [20]),
    ("BrslRepeatedSetbacks", {"brsl_setbacks_total": "0 8x40"}, {}, [], [5, 21]),
    (
        "BrslIntervalsTooNarrow",
        {SCORED: "0+100x60", COVERED: "0+80x60"},
        {"job": "brsl", "model": "m"},
        [40],
        [20],
    ),
    ("BrslIntervalsTooNarrow", {SCORED: "0+100x60", COVERED: "0+95x60"}, {}, [], [60]),
    ("BrslIntervalsTooNarrow", {SCORED: "0+1x120", COVERED: "0x120"}, {}, [], [120]),
]


@pytest.fixture
def promtool(tmp_path):
    if not shutil.which("promtool"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("install prometheus, for promtool")

    def run(verb, document):
        path = tmp_path / "input.yml"
        path.write_text(json.dumps(document))
        done = subprocess.run(["promtool", verb, "rules", path], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


@pytest.fixture(scope="module")
def exported():
    """By metric and label, the values that a worker shows before it has counted anything."""
    partition = Partition(BOILER + "baseline = 1000")
    running = SimpleNamespace(
        number=0, shard=partition.shard, cursors=SimpleNamespace(lag=0), unsaved_for_s=lambda now: 0
    )
    probe = SimpleNamespace(worker=SimpleNamespace(running=[running]), why_not_ready=lambda: None)
    metrics = {"up": {}}
    for family in metrics_registry(partition.plant, Tally(), probe).collect():
        for sample in family.samples:
            labels = metrics.setdefault(sample.name, defaultdict(set))
            for label, value in sample.labels.items():
                labels[label].add(value)
    return metrics


def unit_test(alert, series, labels, firing, quiet):
    def of_worker(name):
        metric, _, rest = name.partition("{")
        return f'{metric}{{job="brsl",instance="w1",{rest or "}"}'

    summary = re.sub(
        r"{{ \$labels\.(\w+) }}", lambda m: labels.get(m[1], ""), RULES[alert]["annotations"]["summary"]
    )
    expected = {
        "exp_labels": labels | RULES[alert]["labels"],
        "exp_annotations": {"summary": summary.replace("{{ $value }}", "1")},
    }
    return {
        "interval": "1m",
        "input_series": [{"series": of_worker(name), "values": values} for name, values in series.items()],
        "alert_rule_test": [
            {"alertname": alert, "eval_time": f"{minute}m", "exp_alerts": [expected] * (minute in firing)}
            for minute in firing + quiet
        ],
    }


def test_each_alert_fires_when_it_should_and_only_then(promtool):
    assert {alert for alert, _, _, firing, _ in CASES if firing} == RULES.keys()
    promtool(
        "test", {"rule_files": [str(FOLDER / "rules.yml")], "tests": [unit_test(*each) for each in CASES]}
    )


def test_the_dashboards_queries_parse(promtool):
    queries = [each["expr"].replace("$__rate_interval", "5m").replace("$job", "brsl") for each in TARGETS]
    rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
    promtool("check", {"groups": [{"name": "dashboard", "rules": rules}]})


def unknown_names(query, caption, exported):
    groupings = r"\b(?:by|on|without|ignoring) \(([^)]*)\)"
    bare = re.sub(groupings + r"|{[^}]*}|\[[^]]*]", " ", query)
    metrics = set(re.findall(r"\b[a-zA-Z_]\w*\b(?!\s*\()", bare)) - {"and", "or", "unless", "offset"}
    assert metrics, query
    unknown = metrics - exported.keys()
    for metric, matchers in re.findall(r"(\w+){([^}]*)}", query):
        for label, value in re.findall(r'(\w+)[=!~]+"([^"]*)"', matchers):
            if label not in FROM_PROMETHEUS and value not in exported.get(metric, {}).get(label, ()):
                unknown.add(f"{label}={value}")
    labels = re.findall(r"\w+", " ".join(re.findall(groupings, query)))
    labels += re.findall(r"{{(?: \$labels\.)?(\w+) ?}}", caption)
    for metric in metrics & exported.keys() - {"process_start_time_seconds"}:  # joined by job and instance
        unknown |= set(labels) - FROM_PROMETHEUS - exported[metric].keys()
    return unknown


def test_every_metric_and_label_that_is_named_is_exported(exported):
    named = [(rule["expr"], rule["annotations"]["summary"]) for rule in RULES.values()]
    named += [(target["expr"], target.get("legendFormat", "")) for target in TARGETS]
    variable = re.fullmatch(r"label_values\((\w+), (\w+)\)", DASHBOARD["templating"]["list"][1]["query"])
    named.append((f"sum by ({variable[2]}) ({variable[1]})", ""))
    assert {
        query: names for query, caption in named if (names := unknown_names(query, caption, exported))
    } == {}


def test_a_wrong_name_would_be_noticed(exported):
    query = 'sum by (unit) (rate(brsl_rows_total{status="fine"}[5m])) / brsl_row'
    assert unknown_names(query, "{{reason}}", exported) == {"unit", "status=fine", "brsl_row", "reason"}
