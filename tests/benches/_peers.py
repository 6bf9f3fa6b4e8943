"""Other people's servers to measure in the same run, as the command line names them."""

import argparse
import os
import re
import ssl
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

options = argparse.Namespace()


def add_options(parser):
    group = parser.add_argument_group("another aggregate, for `calls` and `idle`")
    group.add_argument("--aggregate", metavar="URL", help="its GENI AM API v3")
    for flag, meaning in {
        "--certificate": "your certificate, as PEM",
        "--key": "its key, with no passphrase",
        "--credential": "the credential of a slice that has slivers there",
    }.items():
        group.add_argument(flag, metavar="FILE", type=given_file, help=meaning)
    group = parser.add_argument_group("another vmpooler, for `pools` and `idle`")
    group.add_argument("--vmpooler", metavar="URL", help="as in http://localhost:4567/api/v3")
    group.add_argument(
        "--pool",
        default="default",
        help="up to 100 of its VMs are checked out and given back, with $VMPOOLER_TOKEN if set",
    )


def read_options(parser):
    parser.parse_args(namespace=options)
    if options.aggregate and not (options.certificate and options.key and options.credential):
        parser.error("--aggregate needs --certificate, --key and --credential")
    return options


def given_file(name):
    """`tests/run` changes folder, and says where it was called from."""
    path = Path(os.environ.get("CALLED_IN", ".")) / name
    if not path.is_file():
        raise argparse.ArgumentTypeError(f"there is no file {name}")
    return path


def tls():
    """Aggregates' own certificates are mostly self-signed, so the peer's is not checked."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    context.load_cert_chain(options.certificate, options.key)
    return context


def process(url):
    """The id of the process that serves a URL, if that is on this machine."""
    place = urlsplit(url)
    if place.hostname not in ("localhost", "127.0.0.1", "::1"):
        return None
    port = place.port or {"http": 80, "https": 443}[place.scheme]
    listed = subprocess.check_output(["ss", "-Hltnp", f"sport = :{port}"], text=True)
    found = re.search(r"pid=(\d+)", listed)
    return found and int(found[1])
