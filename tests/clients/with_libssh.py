"""Runs a command with libssh. It is called through ctypes, so that nothing has to be compiled."""

import ctypes
import sys

HOST, PORT_STR, USER, KNOWNHOSTS = 0, 2, 4, 8
KNOWN_HOSTS_OK, AUTH_DENIED = 1, 1

port, user, key_file, known_hosts, command = (word.encode() for word in sys.argv[1:])
ssh = ctypes.CDLL("libssh.so.4")
ssh.ssh_new.restype = ssh.ssh_channel_new.restype = ctypes.c_void_p
ssh.ssh_get_error.restype = ctypes.c_char_p
session, key = ctypes.c_void_p(ssh.ssh_new()), ctypes.c_void_p()


def check(result, wanted=0):
    assert result == wanted, (result, ssh.ssh_get_error(session))


options = {HOST: b"localhost", PORT_STR: port, USER: user, KNOWNHOSTS: known_hosts}
for option, value in options.items():
    check(ssh.ssh_options_set(session, option, value))
check(ssh.ssh_options_parse_config(session, b"/dev/null"))
check(ssh.ssh_connect(session))
check(ssh.ssh_session_is_known_server(session), KNOWN_HOSTS_OK)
check(ssh.ssh_pki_import_privkey_file(key_file, None, None, None, ctypes.byref(key)))
# While it waits for this reply, libssh learns that the server takes RSA with SHA-2.
check(ssh.ssh_userauth_none(session, None), AUTH_DENIED)
check(ssh.ssh_userauth_publickey(session, None, key))
channel = ctypes.c_void_p(ssh.ssh_channel_new(session))
check(ssh.ssh_channel_open_session(channel))
check(ssh.ssh_channel_request_exec(channel, command))
buffer = ctypes.create_string_buffer(4096)
while (size := ssh.ssh_channel_read(channel, buffer, len(buffer), 0)) > 0:
    sys.stdout.buffer.write(buffer[:size])
sys.exit(ssh.ssh_channel_get_exit_status(channel))
