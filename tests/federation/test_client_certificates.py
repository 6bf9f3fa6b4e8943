"""Which client certificates are accepted, held against `openssl verify`."""

import subprocess

import pytest

from support.federation import Federation
from support.geni import call
from support.signing import reissue

PSS = ["-sigopt", "rsa_padding_mode:pss"]
NO_CLIENT = "rule out a TLS client"
STYLES = {
    "plain": ([], None),
    "for clients": (["-addext", "extendedKeyUsage=critical,clientAuth"], None),
    "for servers": (["-addext", "extendedKeyUsage=serverAuth"], NO_CLIENT),
    "for signing": (["-addext", "keyUsage=critical,digitalSignature"], None),
    "for encrypting": (["-addext", "keyUsage=keyEncipherment"], NO_CLIENT),
    "unknown critical extension": (["-addext", "1.2.3.4=critical,DER:0500"], "unknown critical"),
    "SHA-1": (["-sha1"], "SHA-1"),
    "PSS over SHA-256": ([*PSS, "-sha256"], None),
    "PSS over SHA-1": ([*PSS, "-sha1"], "SHA-1"),
}


@pytest.fixture(scope="module")
def mira(site, tmp_path_factory):
    federation = Federation(tmp_path_factory.mktemp("styles"))
    site.run("trust", "add", federation.root.certificate)
    return federation.user(site, "mira")


@pytest.mark.parametrize("style", STYLES)
def test_the_verdict_is_openssls(mira, style):
    flags, reason = STYLES[style]
    reply = call(reissue(mira, "-key", mira.folder / "key.pem", *flags), 3, "GetVersion")
    assert reply["code"]["geni_code"] == (3 if reason else 0), reply["output"]
    assert (reason or "") in reply["output"]
    verify = ["openssl", "verify", "-purpose", "sslclient", "-auth_level", "2", "-CAfile"]
    files = [mira.identity.issuer.certificate, mira.folder / "cert.pem"]
    assert bool(subprocess.run([*verify, *files], capture_output=True).returncode) == bool(reason)
