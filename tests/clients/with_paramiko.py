"""Runs a command with paramiko, after it has uploaded the known hosts by SFTP."""

import sys

import paramiko

port, user, key, known_hosts, command = sys.argv[1:]
with paramiko.SSHClient() as client:
    client.load_host_keys(known_hosts)
    client.connect(
        "localhost", int(port), user, key_filename=key, allow_agent=False, look_for_keys=False
    )
    client.open_sftp().put(known_hosts, "uploaded")
    _, output, _ = client.exec_command(command)
    print(output.read().decode(), end="")
    sys.exit(output.channel.recv_exit_status())
