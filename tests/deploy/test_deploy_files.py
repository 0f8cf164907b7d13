"""The commands in deploy/ must stay valid for the real argument parsers, and fit their mounts."""

import configparser
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
import yaml

from idnc_net.cli import flags, recv, send
from idnc_net.options import ReceiveOptions, SendOptions
from idnc_net.testbed.lan import Lan

DEPLOY = Path(__file__).parents[2] / "deploy"
COMMANDS = {"idnc-recv": (recv, ReceiveOptions), "idnc-send": (send, SendOptions)}
CONFIG = DEPLOY / "systemd/config.toml"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def parse(command):
    """What the command makes of its arguments, after all the checks that need no socket."""
    name = Path(command[0]).name
    module, options = COMMANDS[name]
    arguments = flags.parse(module._parser(), name.removeprefix("idnc-"), command[1:])
    options(**flags.keywords(arguments, options))
    return arguments


def service(name):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(DEPLOY / f"systemd/{name}.service")
    return unit["Service"]


def parse_service(name):
    command = service(name)["ExecStart"].replace("/etc/idnc-net/config.toml", str(CONFIG))
    return parse(shlex.split(command))


def test_the_receiver_unit_writes_where_its_sandbox_allows():
    state = Path("/var/lib", service("idnc-recv")["StateDirectory"])
    assert Path(parse_service("idnc-recv").output).is_relative_to(state)


def test_the_sender_unit_is_a_daemon():
    arguments = parse_service("idnc-send")
    assert arguments.watch
    assert not arguments.paths


@pytest.mark.parametrize("name", COMMANDS)
def test_a_unit_reads_the_key_that_systemd_passes(name):
    credential = service(name)["LoadCredential"].partition(":")[0]
    assert parse_service(name).key_file == f"%d/{credential}"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_settings_that_are_commented_out_work(name, tmp_path):
    text, count = re.subn(r"^# (?=[\w-]+ = )", "", CONFIG.read_text(), flags=re.MULTILINE)
    (tmp_path / "config.toml").write_text(text)
    assert count
    assert parse([name, "--config", str(tmp_path / "config.toml")]).interface == ["eth0"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("name", COMMANDS)
def test_systemd_accepts_a_unit_and_finds_it_hardened(name, tmp_path):
    unit = tmp_path / f"{name}.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/idnc-net/bin", str(Path(sys.executable).parent)))
    # The threshold is an exposure of 2.0 out of 10. A unit with no hardening has 9.6.
    for check in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert unit.name not in done.stderr  # an unknown setting is only a warning


def test_the_image_receives_into_the_folder_that_its_user_owns():
    command = json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    user = re.search(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[1]
    assert int(user) != 0
    assert f"install -d -o {user} -g {user} {parse(command).output}\n" in DOCKERFILE


def compose(**variables):
    text = (DEPLOY / "compose.yaml").read_text()
    return yaml.safe_load(
        re.sub(r"\$\{(\w+):-([^}]*)\}", lambda m: variables.get(m[1], m[2]), text)
    )


def apply_dockers_rules(lan, network):
    """What Docker adds for a bridge network, where bridged packets pass the IP firewall."""
    internal = [f"ip {end} != 198.18.0.0/16 drop" for end in ("daddr", "saddr")]
    rules = [*internal * bool(network.get("internal")), "iifname front oifname front accept"]
    chain = f"type filter hook forward priority 0; policy drop; {'; '.join(rules)};"
    lan.run("switch", "nft", f"table ip docker {{ chain isolation {{ {chain} }}; }}")
    lan.run("switch", "sh", "-c", "echo 1 > /proc/sys/net/bridge/bridge-nf-call-iptables")


@pytest.mark.netns
@pytest.mark.skipif(not Path("/proc/sys/net/bridge").exists(), reason="needs br_netfilter")
def test_the_compose_testbed_works_under_dockers_firewall(tmp_path):
    def start(host, service, *more):
        program, *words = testbed["services"][service]["command"]
        module = program.replace("idnc-", "idnc_net.cli.")
        words = [stand_ins.get(word, word) for word in words]
        return lan.spawn(host, [sys.executable, "-m", module, "--json", *words, *more])

    testbed = compose(RECEIVERS="1")
    stand_ins = {"/tmp": str(tmp_path / "out"), "/usr/bin/python3": __file__}
    with Lan(1) as lan:
        apply_dockers_rules(lan, testbed["networks"]["default"])
        start("r1", "receiver").wait_for("listening", 60)
        assert start("sender", "sender").wait(60) == 0
        lan.run("switch", "nft", "delete table ip docker")
        apply_dockers_rules(lan, {"internal": True})
        assert start("sender", "sender", "--wait=0.5").wait(60) == 1


def test_the_receiver_unit_sees_a_new_host_name_and_lets_the_manuals_hook_restart_its_app():
    unit, rule = service("idnc-recv"), (DEPLOY / "systemd/50-idnc-net.rules").read_text()
    assert "ProtectHostname" not in unit
    assert "AF_UNIX" in unit["RestrictAddressFamilies"]  # systemctl asks over D-Bus
    assert f'subject.user == "{unit["User"]}"' in rule and '"app.service"' in rule


def test_the_compose_sender_waits_for_every_receiver():
    services = compose()["services"]
    assert parse(services["sender"]["command"]).receivers == services["receiver"]["scale"]
    receiver = parse(services["receiver"]["command"])
    assert receiver.loss > 0
    assert receiver.output in [mount.partition(":")[0] for mount in services["receiver"]["tmpfs"]]


def daemonset(**variables):
    """The pod, and its command as the kubelet would fill it in."""
    pod = yaml.safe_load((DEPLOY / "daemonset.yaml").read_text())["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert {variable["name"] for variable in container["env"]} == variables.keys()
    words = container["command"]
    return pod, [re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], word) for word in words]


def test_the_daemonset_mounts_what_its_command_names():
    pod, command = daemonset(NODE_NAME="node", SENDER="192.0.2.1")
    (container,) = pod["containers"]
    arguments = parse(command)
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert mounts == {"received": arguments.output, "key": str(Path(arguments.key_file).parent)}
    assert pod["hostNetwork"]
    assert pod["tolerations"] == [{"operator": "Exists"}]
    assert f"USER {pod['securityContext']['runAsUser']}:" in DOCKERFILE


@pytest.mark.netns
def test_the_daemonset_serves_nodes_with_and_without_multicast(tmp_path):
    (key := tmp_path / "key").touch(mode=0o600)
    key.write_text("k" * 32)
    (tmp_path / "file").write_bytes(data := Random(0).randbytes(500_000))
    with Lan(2) as lan:
        lan.run("switch", "ip", "link", "set", "r2", "type", "bridge_slave", "mcast_flood", "off")
        for node in lan.receivers:
            _, (_, *words) = daemonset(NODE_NAME=f"node-{node}", SENDER=lan.address("sender"))
            for path, stand_in in (("=/data", tmp_path / node), ("=/etc/idnc-net/key", key)):
                words = [word.replace(path, f"={stand_in}") for word in words]
            command = [sys.executable, "-m", "idnc_net.cli.recv", "--json", *words]
            lan.spawn(node, command).wait_for("listening", 60)
        command = [sys.executable, "-m", "idnc_net.cli.send", "--json", str(tmp_path / "file")]
        sender = lan.spawn("sender", [*command, "--unicast", f"--key-file={key}", "--receivers=2"])
        assert sender.wait(60) == 0, sender.last_words()
    assert {each["name"] for each in sender.last("summary")["receivers"]} == {"node-r1", "node-r2"}
    assert [(tmp_path / node / "file").read_bytes() == data for node in ("r1", "r2")] == [True] * 2
