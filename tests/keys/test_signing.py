"""Our keys against those of OpenSSH and OpenSSL."""

import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.cli import key
from idnc_net.errors import UsageError
from idnc_net.keys.files import read_public_keys, read_signer
from idnc_net.keys.shared import read_secret
from idnc_net.keys.signing import fingerprint, verify
from idnc_net.options import ReceiveOptions, SendOptions


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    if not (shutil.which("ssh-keygen") and shutil.which("openssl")):
        pytest.skip("needs ssh-keygen and openssl")
    folder = tmp_path_factory.mktemp("keys")
    script = """
        ssh-keygen -q -t ed25519 -N '' -C 'Zoë at home' -f ssh
        ssh-keygen -e -f ssh.pub > rfc4716.pub
        ssh-keygen -q -t ed25519 -N secret -a 1 -f locked
        ssh-keygen -q -t ecdsa -N '' -f ecdsa
        openssl genpkey -algorithm ed25519 -out pem
        openssl pkey -in pem -pubout -out pem.pub
        openssl pkey -in pem -aes128 -passout pass:secret -out pem-locked
        openssl genpkey -algorithm x25519 -out x25519
        openssl pkey -in x25519 -pubout -out x25519.pub
        head -n 3 ssh > cut
        sed 4d ssh > damaged
        cut -c 1-60 ssh.pub > cut.pub
        (printf 'from="10.0.0.1" '; cat ssh.pub) > options.pub
        (printf '@revoked '; cat ssh.pub) > revoked.pub
        cat ssh.pub ecdsa.pub > mixed.pub
        echo '# nobody yet' > empty
        openssl rand -base64 32 > shared
    """
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize(
    ("private", "public"), [("ssh", "ssh.pub"), ("ssh", "rfc4716.pub"), ("pem", "pem.pub")]
)
def test_a_standard_pair_signs_and_verifies(keys, private, public):
    signer = SendOptions(sign=keys / private).signer()
    assert signer.public in ReceiveOptions(trust=keys / public).trusted()
    signature = signer.sign(b"message")
    assert verify(signer.public, b"message", signature)
    assert not verify(signer.public, b"massage", signature)
    assert not verify(signer.public[1:], b"message", signature)
    assert not verify(signer.public, b"message", signature[1:])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows_with_several_keys(keys, tmp_path, encoding):
    def saved(text):
        (tmp_path / "f").write_bytes(text.replace("\n", " \r\n").encode(encoding))
        return tmp_path / "f"

    ssh, pem = (keys / "ssh.pub").read_text(), (keys / "pem.pub").read_text()
    publics = read_public_keys(saved(f"# ours\n\n  {ssh}{pem}builder@example.org\t{ssh}"))
    privates = [read_signer(saved((keys / name).read_text())) for name in ("ssh", "pem", "ssh")]
    assert publics == [signer.public for signer in privates]


@pytest.mark.parametrize(
    ("read", "name", "cause"),
    [
        (read_signer, "locked", "passphrase.*ssh-keygen -p"),
        (read_signer, "pem-locked", "passphrase.*openssl pkey"),
        (read_signer, "ecdsa", "not an Ed25519 key"),
        (read_signer, "x25519", "not an Ed25519 key"),
        (read_signer, "ssh.pub", "is a public key"),
        (read_signer, "shared", "no private key"),
        (read_signer, "cut", "cut short"),
        (read_signer, "damaged", "damaged|not an Ed25519"),
        (read_public_keys, "ssh", "is a private key"),
        (read_public_keys, "mixed.pub", "line 2: this is not an Ed25519 key"),
        (read_public_keys, "x25519.pub", "not an Ed25519 key"),
        (read_public_keys, "cut.pub", "damaged"),
        (read_public_keys, "options.pub", "options before a key"),
        (read_public_keys, "revoked.pub", "options before a key"),
        (read_public_keys, "shared", "not a public key"),
        (read_public_keys, "empty", "holds no public key"),
    ],
)
def test_the_wrong_file_is_explained(keys, read, name, cause):
    with pytest.raises(UsageError, match=f"{name}.*({cause})"):
        read(keys / name)


@given(st.sampled_from(["ssh", "pem", "ssh.pub", "pem.pub"]), st.data())
def test_a_damaged_file_is_read_or_refused(keys, name, data):
    text = bytearray((keys / name).read_bytes())
    at = data.draw(st.integers(0, 400)) % len(text)
    text[at : at + data.draw(st.integers(0, 4))] = data.draw(st.sampled_from([b"", b"A", b"AAAA"]))
    (keys / "mutant").write_bytes(text)
    try:
        if name.endswith(".pub"):
            assert [len(each) for each in read_public_keys(keys / "mutant")] == [32]
        else:
            signer = read_signer(keys / "mutant")
            assert verify(signer.public, b"m", signer.sign(b"m"))
    except UsageError as error:
        assert "mutant" in str(error)


def test_openssh_reads_our_pair_and_prints_the_same_fingerprint(keys, tmp_path, capsys):
    private, public = tmp_path / "k", tmp_path / "k.pub"
    assert key.main(["new", "--signing", str(private)]) == 0
    assert private.stat().st_mode & 0o777 == 0o600
    derived = subprocess.check_output(["ssh-keygen", "-y", "-f", private], text=True)
    assert derived.split()[:2] == public.read_text().split()[:2]
    expected = subprocess.check_output(["ssh-keygen", "-l", "-f", public], text=True).split()[1]
    assert fingerprint(read_signer(private).public) == expected
    assert key.main(["show", str(public)]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [expected] * 2


def test_a_shared_key_is_private_and_has_a_fingerprint_of_its_own(tmp_path, capsys):
    for name in "ab":
        assert key.main(["new", str(tmp_path / name)]) == 0
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600
    (tmp_path / "copy").write_text((tmp_path / "a").read_text(), "utf-16", newline="\r\n")
    assert key.main(["show", str(tmp_path / "copy")]) == 0
    a, b, copy = capsys.readouterr().out.splitlines()
    assert a == copy != b
    assert read_secret(tmp_path / "a").decode() not in a


@pytest.mark.parametrize("there", ["k", "k.pub"])
def test_nothing_is_overwritten_or_left_half_made(tmp_path, there, capsys):
    (tmp_path / there).symlink_to("elsewhere")
    assert key.main(["new", "--signing", str(tmp_path / "k")]) == 2
    assert f"{there} exists already" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == [there]
