"""Verifies a proof with OpenSSL 3, and believes it if NEEDED members have signed.
Usage: python3 verify.py PROOF CLUSTER_FILE NEEDED
"""

import base64
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PSS = "-digest sha256 -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:digest"
KEYS = {"P-256": "-digest sha256", "P-384": "-digest sha384", "ED25519": "", "Modulus": PSS}


def check(name: str, time: int, files: dict[str, bytes]) -> None:
    def openssl(line: str) -> str:
        ran = subprocess.run(["openssl", *line.split()], cwd=folder, capture_output=True, text=True)
        if ran.returncode != 0:
            sys.exit(f"the signature of {name} does not count: {ran.stdout}{ran.stderr}")
        return ran.stdout

    with tempfile.TemporaryDirectory() as folder:
        for file, contents in files.items():
            Path(folder, file).write_bytes(contents)
        trusting = f"-trusted authority -partial_chain -untrusted chain -attime {time}"
        for use in ["sslserver", "sslclient"]:
            openssl(f"verify {trusting} -purpose {use} chain")
        names = re.findall(r"DNS:([^,\s]+)", openssl("x509 -in chain -noout -ext subjectAltName"))
        if members.keys() & set(names) != {name}:
            sys.exit(f"the certificate does not name {name} alone")
        openssl("x509 -in chain -noout -pubkey -out key")
        key = openssl("pkey -pubin -in key -noout -text")
        how = next((flags for word, flags in KEYS.items() if word in key), "")
        openssl(f"pkeyutl -verify -pubin -inkey key -rawin -in text -sigfile signature {how}")


if len(sys.argv) != 4:
    sys.exit(__doc__)
proof = json.loads(Path(sys.argv[1]).read_bytes())
cluster = tomllib.loads(Path(sys.argv[2]).read_text())
statement, members = proof["statement"], cluster["members"]
if proof.get("eras"):
    sys.exit("the proof is from a later era, and this example follows none; use `asymbft verify`")
if statement.split("\n")[1:2] != [f"cluster {cluster['id']}"]:
    sys.exit("the proof is from another cluster")
for each in proof["signatures"]:
    name, time = each["node"], int(each["time"])
    if name not in members:
        sys.exit(f"{name!r} is no member")
    files = {"authority": members[name]["authority"].encode()}
    files |= {"chain": each["certificates"].encode(), "text": f"{statement}time {time}\n".encode()}
    check(name, time, files | {"signature": base64.b64decode(each["signature"])})
signers = sorted({each["node"] for each in proof["signatures"]})
if len(signers) < max(1, int(sys.argv[3])):
    sys.exit(f"too few have signed: {signers}")
print(f"{statement}signed by {', '.join(signers)}")
