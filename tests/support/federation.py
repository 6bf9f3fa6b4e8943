"""An outside federation, made with the `openssl` and `xmlsec1` commands.

    federation = Federation(tmp_path)
    site.run("trust", "add", federation.root.certificate)
    mira = federation.user(site, "mira")
    lab = federation.slice(mira, privileges=["info"])

Its users and slices have the same methods as the built-in authority's.
"""

import itertools
import shutil
import subprocess
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

from .user import Slice, User

DSIG = "http://www.w3.org/2000/09/xmldsig#"
XML_ID = "{http://www.w3.org/XML/1998/namespace}id"
_numbers = itertools.count(1)


def in_seconds(seconds):
    """The time that many seconds from now, as credentials and calls give it."""
    return (datetime.now(UTC) + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%SZ")


def verifies(document, root):
    """Whether xmlsec1 finds every signature good, and made under the root certificate's file."""
    signatures = ElementTree.fromstring(document).findall(f"signatures/{{{DSIG}}}Signature")
    command = ["xmlsec1", "--verify", "--enabled-key-data", "x509", "--trusted-pem", root]

    def is_good(signature):
        argv = [*command, "--node-id", signature.get(XML_ID), "-"]
        return subprocess.run(argv, input=document, text=True, capture_output=True).returncode == 0

    return bool(signatures) and all(map(is_good, signatures))


@dataclass
class Identity:
    urn: str
    certificate: Path
    key: Path
    issuer: "Identity | None"

    @property
    def chain(self):
        """The certificates' files, from this one up to the root."""
        return [self.certificate, *(self.issuer.chain if self.issuer else [])]

    @property
    def pem(self):
        """The chain without its root."""
        return "".join(path.read_text() for path in self.chain[:-1] or self.chain)


class Federation:
    """`root` is the authority `name`, and `project` its sub-authority `name:project`."""

    def __init__(self, folder, name=None):
        self.name = name or f"fed{next(_numbers)}.example"
        self.folder = Path(folder) / self.name
        self.folder.mkdir(parents=True)
        self.root = self.issue(None, self.name, "authority", "sa")
        self.project = self.issue(self.root, f"{self.name}:project", "authority", "sa")

    def issue(self, issuer, authority, kind, name):
        """A certificate. A slice signs nothing, so it gets no key of its own."""
        urn = f"urn:publicid:IDN+{authority}+{kind}+{name}"
        stem = self.folder / f"{kind}-{next(_numbers)}"
        made = Identity(urn, stem.with_suffix(".pem"), stem.with_suffix(".key"), issuer)
        if kind == "slice":
            made.key = issuer.key
        else:
            _run("openssl", "genrsa", "-out", made.key, "2048")
        names = f"URI:{urn},URI:{uuid.uuid4().urn},email:{name}@{self.name}"
        command = ["openssl", "req", "-new", "-x509", "-config", "/dev/null", "-days", "30"]
        command += ["-key", made.key, "-out", made.certificate, "-subj", f"/CN={stem.name}"]
        command += ["-addext", f"subjectAltName={names}"]
        command += ["-addext", f"basicConstraints=CA:{str(kind == 'authority').upper()}"]
        _run(*command, *(["-CA", issuer.certificate, "-CAkey", issuer.key] if issuer else []))
        return made

    def user(self, site, name, kind="user"):
        """A caller of `site`. With the kind "authority" it can stand for a Clearinghouse."""
        identity = self.issue(self.root, self.name, kind, name)
        folder = identity.certificate.with_suffix("")
        folder.mkdir()
        (folder / "cert.pem").write_text(identity.pem)
        shutil.copy(identity.key, folder / "key.pem")
        known_hosts = next(site.home.glob("*/known_hosts"), None)
        enrolled = known_hosts.parent if known_hosts else site.user().folder
        for public in ("ca.pem", "known_hosts"):
            shutil.copy(enrolled / public, folder)
        _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "id_ed25519")
        user = User(site, name, folder)
        user.identity = identity
        user.credential = self.credential(identity, identity, signer=self.root)
        return user

    def slice(self, user, name=None, **terms):
        """A slice of the sub-authority's, for one of `user()`'s. `terms` go to `credential()`."""
        name = name or f"f{next(_numbers)}"
        target = self.issue(self.project, f"{self.name}:project", "slice", name)
        made = Slice(user, name, target.urn, self.credential(user.identity, target, **terms))
        made.identity = target
        return made

    def credential(self, owner, target, *, privileges=("*",), expires=None, signer=None):
        """A credential between two identities, which lasts a day unless `expires` says."""
        granted = "".join(
            f"<privilege><name>{name}</name><can_delegate>1</can_delegate></privilege>"
            for name in privileges
        )
        template = f"""<?xml version="1.0"?>
<signed-credential xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
<credential xml:id="ref0"><type>privilege</type><serial>{next(_numbers)}</serial>
<owner_gid>{owner.pem}</owner_gid><owner_urn>{owner.urn}</owner_urn>
<target_gid>{target.pem}</target_gid><target_urn>{target.urn}</target_urn>
<uuid/><expires>{expires or in_seconds(86400)}</expires><privileges>{granted}</privileges>
</credential>
<signatures><Signature xmlns="{DSIG}" xml:id="Sig_ref0"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<SignatureMethod Algorithm="{DSIG}rsa-sha1"/>
<Reference URI="#ref0"><Transforms><Transform Algorithm="{DSIG}enveloped-signature"/></Transforms>
<DigestMethod Algorithm="{DSIG}sha1"/><DigestValue/></Reference></SignedInfo>
<SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature></signatures>
</signed-credential>"""
        signer = signer or self.project
        files = ",".join(map(str, [signer.key, *signer.chain]))
        command = ["xmlsec1", "--sign", "--node-id", "Sig_ref0", "--privkey-pem", files, "-"]
        return _run(*command, input=template)


def _run(*command, input=""):
    done = subprocess.run(command, input=input, text=True, capture_output=True)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout
