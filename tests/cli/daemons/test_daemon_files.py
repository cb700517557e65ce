import codecs
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.cli import documents
from lazyctrl.cli.daemons import central, central_files, common, edge
from lazyctrl.cli.daemons.central_files import read_groups, read_policy
from lazyctrl.cli.main import build_parser
from lazyctrl.edge.pipeline.policy import policy_rules
from lazyctrl.wire.links.messages import Exclusion, Policy
from support.damage import any_bytes
from support.overlay_parts import mac

GROUPS = '{\n"groups": [["zürich", " b "], [3]],\n"guests": {"b": [3]},\n"inter_group_share": 0.1\n}\n'
POLICY = """# für alle
[[rule]]
action = "Deny"
tenant = 7
src = "10.0.0.0/8"
protocol = "TCP"
port = "22"

[[rule]]
action = "central"
dst = "fd00::1"

[[exclude]]
tenant = 7
mac = "02-00-00-00-00-0A"
"""
CONFIG = """name = "zürich"
tunnel-ip = "192.0.2.1"
central = ["192.0.2.8", "192.0.2.9"]
max_filters = 45
insecure = true
"""
SAVINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
}


def saved(folder, content):
    (path := folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def read_config(path, *flags, module=edge):
    command, words = module.__name__.rpartition(".")[2], ["--config", path, *flags]
    args = build_parser(command).parse_args([command, *words])
    args.words = words
    return common.resolve(args, module.add_arguments, "name")


@pytest.mark.parametrize("saving", SAVINGS)
def test_files_read_the_same_however_they_were_saved(tmp_path, saving):
    save = SAVINGS[saving]
    record = read_groups(saved(tmp_path, save(GROUPS)))
    assert (record.groups, record.guests) == ([["zürich", "b"], ["3"]], {"b": ["3"]})
    assert read_policy(saved(tmp_path, save(POLICY))) == (
        (Policy("deny", 7, "10.0.0.0/8", None, 6, 22), Policy("central", dst="fd00::1/128")),
        {Exclusion(7, mac(10))},
    )
    args = read_config(saved(tmp_path, save(CONFIG)))
    assert (args.name, args.central, args.max_filters) == ("zürich", ("192.0.2.8", "192.0.2.9"), 45)


def test_the_command_line_wins_over_the_file_even_with_a_default_value(tmp_path):
    args = read_config(saved(tmp_path, CONFIG), "--max-filters", "1000")
    assert (args.max_filters, args.tunnel_ip) == (1000, "192.0.2.1")


def test_central_takes_switches_fractions_and_text_that_looks_like_a_flag(tmp_path):
    text = 'insecure = true\nstatic-groups = false\nkeepalive = 0.5\nname = "--mode"\n'
    args = read_config(saved(tmp_path, text), module=central)
    assert (args.static_groups, args.keepalive, args.name, args.mode) == (False, 0.5, "--mode", "lazy")


def test_only_other_groups_count_as_new_starting_groups(tmp_path):
    texts = GROUPS, GROUPS.replace("\n", " ").replace("0.1", "0.2"), GROUPS.replace("[3]]", "[4]]")
    first, same, other = (read_groups(saved(tmp_path, text)).origin for text in texts)
    assert first == same != other


RULE = '[[rule]]\naction = "allow"\n[[rule]]\naction = "deny"\n'


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_groups, "", "not valid JSON"),
        (read_groups, "[" * 100_000, "not valid JSON"),
        (read_groups, GROUPS.encode("cp1252"), "line 2 is neither UTF-8 nor UTF-16"),
        (read_groups, '[["a"]]', "the form is"),
        (read_groups, '{"groups": ["a", "b"]}', "the form is"),
        (read_groups, '{"groups": [["a", 1], ["1"]]}', "'1' is listed twice"),
        (read_groups, '{"groups": [[" "]]}', "' ' is not a name"),
        (read_groups, '{"groups": [["a"]], "groups": [["b"]]}', "'groups' is there twice"),
        (read_policy, "[[rule]\n", "not valid TOML"),
        (read_policy, '[[rules]]\naction = "deny"', "unknown field `rules`"),
        (read_policy, RULE + 'source = "10.0.0.1"', "unknown field `source`"),
        (read_policy, RULE.replace("deny", "drop"), "rule 2: the action is allow, deny or central"),
        (read_policy, RULE + "port = 22", "rule 2: a port needs the protocol"),
        (read_policy, RULE + 'protocol = "tcp"\nport = 65536', "rule 2: .*65535"),
        (read_policy, RULE + 'protocol = "http"', "rule 2: the protocol is a number or"),
        (read_policy, RULE + "tenant = 0", "rule 2: .*tenant"),
        (read_policy, RULE + 'src = "10.0.0.1/8"', "rule 2: .*host bits"),
        (read_policy, RULE + 'src = "10.0.0.1"\ndst = "::1"', "rule 2: .*different IP versions"),
        (read_policy, RULE + 'protocol = "icmp"\ndst = "fd00::/8"', "rule 2: .*icmpv6"),
        (read_policy, '[[exclude]]\ntenant = 1\nmac = "ff:ff:ff:ff:ff:ff"', "exclude: .*one host"),
        (read_config, CONFIG + "brigde = 'x'", "no setting 'brigde'; is it 'bridge'"),
        (read_config, CONFIG + "config = 'x'", "no setting 'config'"),
        (read_config, CONFIG + "bridge = true", "bridge must be a number, a string or a list"),
        (read_config, CONFIG.replace("true", "'no'"), "insecure must be true or false"),
        (read_config, CONFIG.replace("45", "-1"), "--max-filters: '-1' is not a whole number"),
        (read_config, CONFIG.replace("2.1", "2.256"), "not an IPv4 address"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, read, content, cause):
    path = saved(tmp_path, content)
    with pytest.raises(ValueError, match=f"^{re.escape(path)}: .*{cause}"):
        read(path)


def test_files_past_the_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(central_files, "MAX_POLICIES", 2)
    with pytest.raises(ValueError, match="more than 2 entries"):
        read_policy(saved(tmp_path, POLICY))
    monkeypatch.setattr(documents, "MAX_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="over the limit of 1 MB"):
        read_groups("/dev/zero")


@pytest.mark.parametrize(
    ("read", "sample"),
    [
        (read_groups, GROUPS),
        (lambda path: [policy_rules(read_policy(path)[0])], POLICY),
        (read_config, CONFIG),
    ],
    ids=["groups", "policy", "config"],
)
@given(data=st.data())
def test_any_bytes_are_usable_or_get_one_line(tmp_path_factory, read, sample, data):
    path = saved(tmp_path_factory.getbasetemp(), data.draw(any_bytes(sample.encode())))
    try:
        assert read(path)
    except ValueError as error:
        assert re.match(f"{re.escape(path)}: |--name must|give either", str(error))
        assert "\n" not in str(error)
