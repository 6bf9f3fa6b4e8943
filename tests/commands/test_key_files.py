"""Files of SSH keys, as `ssh-keygen` and PuTTY write them, in each command and API."""

import re
import subprocess

import pytest

from support import rspecs
from support.geni import Geni, granted, login_of
from support.user import value

MAKE_KEYS = """
for kind in rsa ed25519 dsa; do ssh-keygen -q -t $kind -N '' -C $kind -f $kind; done
for bits in 256 384 521; do ssh-keygen -q -t ecdsa -b $bits -N '' -C p$bits -f p$bits; done
for key in rsa p256 p384 p521; do ssh-keygen -e -m PKCS8 -f $key.pub >$key.pkcs8; done
ssh-keygen -e -m PEM -f rsa.pub >rsa.pem
ssh-keygen -e -f rsa.pub >rsa.rfc4716
puttygen ed25519 -C "$(seq -s ' ' 40)" -o ed25519.ppk
puttygen ed25519.ppk -O public | sed 's/$/\\r/' >ed25519.putty
iconv -t UTF-16 ed25519.pub >ed25519.utf16
{ echo '# laptop'; cat rsa.rfc4716; echo; echo '# desktop'; cat ed25519.pub rsa.pub; } >several

head -c 200 rsa.pub >cut
ssh-keygen -q -s rsa -I me ed25519.pub
{ tr -d '\\n' <ed25519.pub; cat rsa.pub; } >joined
{ printf 'from="10.0.0.1",no-pty '; cat ed25519.pub; } >options
puttygen -q -t ed448 --new-passphrase /dev/null -o ed448.ppk; puttygen -L ed448.ppk >ed448.pub
"""
ACCEPTED = [
    *(f"{key}.pkcs8" for key in ("rsa", "p256", "p384", "p521")),
    *("rsa.rfc4716", "rsa.pem", "ed25519.putty", "ed25519.utf16"),
]
REFUSED = {
    "cut": "cut short",
    "ed25519-cert.pub": "is a certificate",
    "joined": "two SSH keys joined",
    "options": '"from" before its SSH key',
    "ed25519": "is a private key",
    "p256": "is a private key",
    "ed25519.ppk": "is a private key",
    "dsa.pub": "type ssh-dss",
    "ed448.pub": "type ssh-ed448",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    subprocess.run(["bash", "-ec", MAKE_KEYS], cwd=folder, check=True)
    return folder


def bare(line):
    return line.split()[:2]


def public(files, *names):
    return [bare((files / f"{name}.pub").read_text()) for name in names]


def enrolled(user):
    return [bare(entry["key"]) for entry in value(user.sa.GetKeys(credential=user.credential))]


def create_key(user, text):
    with user.proxy("/federation/2") as proxy:
        return proxy.create("KEY", [], {"fields": {"KEY_PUBLIC": text}})


@pytest.mark.parametrize("name", ACCEPTED)
def test_each_form_gives_the_key_of_the_pub_file(site, files, name):
    user = site.user(None, "--ssh-key", files / name)
    assert enrolled(user) == public(files, name.split(".")[0])


def test_each_key_of_a_file_logs_in_from_an_agent(site, files, new_slice):
    user = site.user(None, "--ssh-key", files / "several")
    assert enrolled(user) == public(files, "rsa", "ed25519")
    listed = f"keys = {user.folder}/ssh_key.pub, {user.folder}/ssh_key_2.pub\n"
    assert listed in (user.folder / "omni_config").read_text()

    lab = new_slice(user).create(rspecs.SINGLE, keys=[(files / "several").read_text()])
    port = lab.manifest.login("a", user.name)["port"]
    for key in ("rsa", "ed25519"):
        script = f"ssh-add -q {key}; ssh -F {user.folder}/ssh_config -p {port} localhost whoami"
        said = subprocess.check_output(["ssh-agent", "sh", "-c", script], cwd=files, text=True)
        assert said == f"{user.name}\n"


def test_the_apis_read_the_same_files(site, files, new_slice):
    user, admin = site.user(), site.user(None, "--admin")
    several = (files / "several").read_text()
    assert bare(value(create_key(user, several))["KEY_PUBLIC"]) == public(files, "rsa")[0]
    assert enrolled(user) == [bare(user.ssh_key), *public(files, "rsa", "ed25519")]

    body = {"keys": [several, (files / "p256.pkcs8").read_text()]}
    assert admin.http("POST", f"/tessera/v1/users/{user.name}/renew", body).status == 200
    assert enrolled(user) == [bare(user.ssh_key), *public(files, "rsa", "ed25519", "p256")]

    # Another authority may have a key that only other sites take.
    users = [{**login_of(user), "keys": [(files / "dsa.pub").read_text(), several]}]
    manifest = granted(Geni(new_slice(user)).v2("CreateSliver", rspecs.SINGLE, users))
    assert [key in manifest for _, key in public(files, "rsa", "ed25519", "dsa")] == [1, 1, 0]


def test_a_member_with_no_usable_key_does_not_fail_the_others(site, files, new_slice):
    user, unusable = site.user(), ["dsa.pub", "ed448.pub", "cut", "ed25519-cert.pub", "joined"]
    users = [
        {"urn": f"urn:publicid:IDN+far.example+user+m{n}", "keys": [(files / name).read_text()]}
        for n, name in enumerate(unusable)
    ]
    users.append(login_of(user))
    lab = new_slice(user).create(rspecs.SINGLE, keys=users)
    assert lab.ssh("a", "whoami") == user.name
    manifest = granted(Geni(new_slice(user)).v2("CreateSliver", rspecs.SINGLE, users))
    assert set(re.findall(r"ssh-\S+ (AAAA[\w+/=]+)", manifest)) == {bare(user.ssh_key)[1]}


def test_ssh_config_names_the_private_key_or_an_agent_is_called_for(site, files, tmp_path):
    def enrol(name, file):
        out = tmp_path / name
        said = site.run("user", "add", name, "--ssh-key", files / file, "--out", out).stderr
        return said, re.findall(r'IdentityFile "(.*)"', (out / "ssh_config").read_text())

    said, identities = enrol("beside", "rsa.rfc4716")
    assert identities[0] == str(files / "rsa") and "agent" not in said
    said, identities = enrol("apart", "several")
    assert identities == [f"{tmp_path}/apart/ssh_key{end}.pub" for end in ("", "_2")]
    assert "need an SSH agent" in said


def test_a_key_that_could_not_log_in_is_refused_by_name(site, files, new_slice, tmp_path):
    user = site.user(None, "--admin")
    lab, out = new_slice(user), ["--out", tmp_path / "class" / "late"]
    for name, reason in REFUSED.items():
        text, given = (files / name).read_text(), ["--ssh-key", files / name, *out]
        users = [{**login_of(user), "keys": [text]}]
        refusals = [
            site.run("user", "add", "late", *given, status=1).stderr,
            site.run("user", "renew", user.name, *given, status=1).stderr,
            str(user.http("POST", "/tessera/v1/users", {"name": "late", "keys": [text]}).json),
            create_key(user, text)["output"],
            lab.call("CreateSliver", rspec=rspecs.SINGLE, keys=[{"key": text}])["output"],
            Geni(lab).v2("CreateSliver", rspecs.SINGLE, users)["output"],
        ]
        for said in refusals:
            assert reason in said and "AAAA" not in said, (name, said)
    assert enrolled(user) == [bare(user.ssh_key)] and not list(tmp_path.iterdir())


def test_a_failed_enrolment_leaves_no_folder(site, alice, files, tmp_path):
    kept = tmp_path / "kept"
    kept.mkdir()
    for out in (kept, kept / "class" / "one"):
        for refused in (["add", "alice"], ["add", "9lives"], ["renew", "nobody"]):
            site.run("user", *refused, "--out", out, status=1)
            assert list(tmp_path.rglob("*")) == [kept]
    no_site = ["--data", kept / "data", "--out", kept / "one"]
    for key, reason in [(files / "cut", "cut short"), ("/dev/zero", "longer than 1 MiB")]:
        assert reason in site.run("user", "add", "one", "--ssh-key", key, *no_site, status=1).stderr
    assert list(tmp_path.rglob("*")) == [kept]


def test_a_user_has_no_more_keys_than_a_slice_takes(site, files, tmp_path):
    kind, key = public(files, "ed25519")[0]
    lines = [f"{kind} {key[:-4]}{number:04}\n" for number in range(65)]
    for count in (64, 65):
        (tmp_path / str(count)).write_text("".join(lines[:count]))
    out = ["--out", tmp_path / "out"]
    user = site.user(None, "--ssh-key", tmp_path / "64")
    refusals = [
        site.run("user", "add", "many", "--ssh-key", tmp_path / "65", *out, status=1).stderr,
        site.run("user", "renew", user.name, *out, status=1).stderr,
        create_key(user, lines[64])["output"],
    ]
    assert all("can have 64 SSH keys" in said for said in refusals), refusals
    site.run("user", "renew", user.name, "--ssh-key", tmp_path / "64", *out)
    assert len(enrolled(user)) == 64
