"""Signs delegations, speaks-for credentials, CRLs and certificates for an outside federation."""

import hashlib
import re
import subprocess

from .federation import DSIG, in_seconds


def delegate(parent, signer, to, *, privileges=("info",), expires=None):
    """The credential `parent`, passed on by the identity `signer` to the identity `to`."""
    inner = re.search(r"<credential .*</credential>", parent, re.S)[0]
    signatures = re.search(r"<signatures>(.*)</signatures>", parent, re.S)[1]
    target = re.search(r"<target_gid>.*?</target_urn>", inner, re.S)[0]
    granted = "".join(
        f"<privilege><name>{name}</name><can_delegate>0</can_delegate></privilege>"
        for name in privileges
    )
    body = (
        f"<type>privilege</type><serial>1</serial><owner_gid>{to.pem}</owner_gid>"
        f"<owner_urn>{to.urn}</owner_urn>{target}<uuid/>"
        f"<expires>{expires or in_seconds(3600)}</expires>"
        f"<privileges>{granted}</privileges><parent>{inner}</parent>"
    )
    return _sign(f"ref{signatures.count('<SignedInfo')}", body, signer, signatures)


def speaks_for(user, tool):
    """The identity `user`'s statement that the identity `tool` speaks for them."""
    head, tail = (
        f"<ABACprincipal><keyid>{_key_id(identity)}</keyid></ABACprincipal>"
        for identity in (user, tool)
    )
    body = (
        f"<type>abac</type><expires>{in_seconds(3600)}</expires><abac><rt0><version>1.1</version>"
        f"<head>{head}<role>speaks_for_{_key_id(user)}</role></head><tail>{tail}</tail></rt0></abac>"
    )
    return _sign("ref0", body, user)


def revoke(identity):
    """The file of a CRL in which an identity's issuer revokes it."""
    index, config, crl = (identity.certificate.with_suffix(end) for end in (".db", ".cnf", ".crl"))
    index.write_text("")
    config.write_text(f"[ca]\ndefault_ca = own\n[own]\ndatabase = {index}\ndefault_md = sha256\n")
    issuer = identity.issuer
    ca = ["openssl", "ca", "-config", config, "-cert", issuer.certificate, "-keyfile", issuer.key]
    _run(*ca, "-revoke", identity.certificate)
    _run(*ca, "-gencrl", "-crldays", "1", "-out", crl)
    return crl


def weaken(user, bits, digest):
    """Reissues the certificate of an outside user, who has not called yet, in an older style."""
    key = ["-newkey", f"rsa:{bits}", "-noenc", "-keyout", user.folder / "key.pem"]
    return reissue(user, *key, f"-{digest}")


def reissue(user, *flags):
    """Gives an outside user another certificate. `flags` go to `openssl req`, and name the key."""
    issuer = user.identity.issuer
    command = ["openssl", "req", "-new", "-x509", "-config", "/dev/null", "-subj", "/CN=old"]
    command += ["-addext", f"subjectAltName=URI:{user.identity.urn}", *flags]
    _run(
        *command, "-CA", issuer.certificate, "-CAkey", issuer.key, "-out", user.folder / "cert.pem"
    )
    user.context = user.tls(certificate=False)
    user.context.set_ciphers("DEFAULT:@SECLEVEL=0")
    user.context.load_cert_chain(user.folder / "cert.pem", user.folder / "key.pem")
    return user


def _sign(name, body, signer, earlier_signatures=""):
    template = f"""<?xml version="1.0"?>
<signed-credential xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
<credential xml:id="{name}">{body}</credential><signatures>{earlier_signatures}
<Signature xmlns="{DSIG}" xml:id="Sig_{name}"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<SignatureMethod Algorithm="{DSIG}rsa-sha1"/>
<Reference URI="#{name}"><Transforms><Transform Algorithm="{DSIG}enveloped-signature"/></Transforms>
<DigestMethod Algorithm="{DSIG}sha1"/><DigestValue/></Reference></SignedInfo>
<SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature></signatures></signed-credential>"""
    files = ",".join(map(str, [signer.key, *signer.chain]))
    command = ["xmlsec1", "--sign", "--node-id", f"Sig_{name}", "--privkey-pem", files, "-"]
    return _run(*command, input=template.encode()).decode()


def _key_id(identity):
    public = _run("openssl", "rsa", "-in", identity.key, "-RSAPublicKey_out", "-outform", "DER")
    return hashlib.sha1(public).hexdigest()


def _run(*command, input=b""):
    done = subprocess.run(command, input=input, capture_output=True)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout
