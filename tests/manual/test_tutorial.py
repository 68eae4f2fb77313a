"""Types the commands of docs/tutorial.md, and looks for the outputs that it shows."""

import re
import shlex
import subprocess
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

import orjson
import pytest

from app.cli import main
from tests.manual.pages import text_of
from tests.support.kafka import free_port, read_json, require_apache_kafka, running_brsl, wait_until

PAGE = text_of("tutorial.md")
WITHOUT_KAFKA = PAGE[: PAGE.index("## 4. Run it on Kafka")]
SERVICES = ("broker", "worker", "alarms")


def steps(page):
    """Each command and the lines shown under it. A `text` block has none: it is the alarms' terminal."""
    for kind, block in re.findall(r"```(\w*)\n(.*?)```", page, re.DOTALL):
        assert kind in ("console", "text"), f"a {kind!r} block would not be run"
        for part in [f"\n{block}"] if kind == "text" else re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = part.splitlines()
            yield command, shown


def first_missing(shown, output):
    """The lines must come in order, with any others between them."""
    lines = iter(output.splitlines())
    for wanted in shown:
        pattern = ".*".join(map(re.escape, wanted.split("...")))
        if not any(re.fullmatch(pattern, line) for line in lines):
            return wanted
    return None


def run(command):
    """The exit status, and what the terminal would show."""
    words = shlex.split(command)
    with ExitStack() as files:
        terminal = output = files.enter_context(open("terminal", "w", encoding="utf-8"))
        if ">" in words:
            *words, _, name = words
            output = files.enter_context(open(name, "w", encoding="utf-8"))
        with redirect_stdout(output), redirect_stderr(terminal):
            if words[0] == "brsl":
                status = main(words[1:])
            else:
                status = subprocess.run(words, stdout=output, stderr=terminal, check=False).returncode
    return status, Path("terminal").read_text(encoding="utf-8")


def await_lines(shown, read):
    try:
        wait_until(lambda: first_missing(shown, read()) is None, 240)
    except AssertionError:
        pytest.fail(f"the tutorial shows {first_missing(shown, read())!r}, which is not in:\n{read()}")


def follow(page, ports):
    """`ports` has a free port for each service's usual one."""
    with ExitStack() as terminals:
        for command, shown in steps(page):
            for usual, free in ports.values():
                shown = [line.replace(f"127.0.0.1:{usual}", f"127.0.0.1:{free}") for line in shown]
            name = command.split()[1] if command else "alarms"
            if name in SERVICES:
                log = Path(f"{name}.log")
                if command:
                    flags = ["--port", ports[name][1]] if name in ports else []
                    terminals.enter_context(running_brsl(*shlex.split(command)[1:], *flags, log=log))
                await_lines(shown, lambda log=log: log.read_text(encoding="utf-8"))
            elif name == "status":
                await_lines(shown, lambda command=command: run(command)[1])
            else:
                status, output = run(command)
                is_refused = any(line.startswith(f"brsl {name}: ") for line in shown)
                assert (status, first_missing(shown, output)) == (2 * is_refused, None), output
        if ports:
            return read_json(f"127.0.0.1:{ports['broker'][1]}", "brsl.conditions")
    return [orjson.loads(line) for line in Path("results/conditions.jsonl").read_bytes().splitlines()]


def test_from_the_export_to_the_backtest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raised, cleared = follow(WITHOUT_KAFKA, {})
    assert (raised["kind"], raised["channel"]) == ("stuck", "WATER_IN")
    assert (cleared["ts"] - raised["onset_ts"]) // 3_600_000 == 9


@pytest.mark.slow
def test_to_the_alarm_and_its_acceptance(tmp_path, monkeypatch):
    require_apache_kafka()
    ports = {"broker": (9092, free_port()), "worker": (6066, free_port())}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BRSL_BROKERS", f"127.0.0.1:{ports['broker'][1]}")
    conditions = follow(PAGE, ports)
    for state in ("raised", "cleared"):
        kinds = {each["id"]: each["kind"] for each in conditions if each["state"] == state}
        assert sorted(kinds.values()) == ["deviation", *["silent"] * 5]
    # Fouling moves every gain a little, which must not bring a new story at each shift's change of load.
    assert sum(each["state"] == "updated" for each in conditions) <= 8


def test_a_line_that_is_wrong_or_out_of_order_is_missed():
    assert first_missing(["a ... c", "e"], "a b c\nd\ne") is None
    assert first_missing(["e", "a ... c"], "a b c\nd\ne") == "a ... c"
    assert first_missing(["a b"], "a b c") == "a b"


@pytest.mark.parametrize("flags", [["--rows", "10"], ["--seed", "-1"]])
def test_flags_that_do_not_fit_the_cooler_are_refused(tmp_path, capsys, flags):
    assert main(["simulate", "heat-exchanger", "--out", str(tmp_path), *flags]) == 2
    assert flags[0].lstrip("-") in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
