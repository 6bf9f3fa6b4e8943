"""Single NFS version 3 calls (RFC 1813), for what `libnfs-utils` has no command for."""

import socket
import struct

NFS, MOUNT = 100003, 100005
PROCEDURES = """null getattr setattr lookup access readlink read write create mkdir symlink mknod
    remove rmdir rename link readdir readdirplus fsstat fsinfo pathconf commit"""
NO_ATTRIBUTES = (0,) * 6
ATTRIBUTES_SIZE = 84


def with_mode(mode):
    """The attributes that set only a mode."""
    return (1, mode, *NO_ATTRIBUTES[1:])


def pack(*values):
    """A number is a word; bytes and text are counted and padded."""
    parts = []
    for value in values:
        value = value.encode() if isinstance(value, str) else value
        if isinstance(value, bytes):
            parts += [struct.pack(">I", len(value)), value, bytes(-len(value) % 4)]
        else:
            parts.append(struct.pack(">I", value))
    return b"".join(parts)


class Reply:
    def __init__(self, data):
        self.rest = data

    def take(self, count):
        taken, self.rest = self.rest[:count], self.rest[count:]
        assert len(taken) == count, "the reply is too short"
        return taken

    def word(self):
        return int.from_bytes(self.take(4))

    def opaque(self):
        length = self.word()
        return self.take(length + -length % 4)[:length]

    def skip_attributes(self):
        self.take(ATTRIBUTES_SIZE * self.word())
        return self


class Client:
    def __init__(self, port, uid=0):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._stream = self.socket.makefile("rb")
        self._credential = pack(0, "tests", uid, uid, 0)

    def close(self):
        self._stream.close()
        self.socket.close()

    def send(self, program, procedure, arguments=b""):
        """The reply, from its RPC status on."""
        call = pack(1, 0, 2, program, 3, procedure, 1, self._credential, 0, b"") + arguments
        self.socket.sendall(pack(1 << 31 | len(call)) + call)
        length = int.from_bytes(self._stream.read(4)) & ~(1 << 31)
        return Reply(self._stream.read(length)[20:])

    def call(self, name, *values):
        """The NFS status, and the rest of the reply."""
        reply = self.send(NFS, PROCEDURES.split().index(name), pack(*values))
        assert reply.word() == 0, f"{name} was not understood"
        return reply.word(), reply

    def status(self, name, *values):
        return self.call(name, *values)[0]

    def ok(self, name, *values):
        status, reply = self.call(name, *values)
        assert status == 0, f"{name} failed with {status}"
        return reply

    def mount(self, path):
        """The folder's handle, or None."""
        reply = self.send(MOUNT, 1, pack(path))
        return reply.opaque() if (reply.word(), reply.word()) == (0, 0) else None

    def lookup(self, folder, name):
        return self.ok("lookup", folder, name).opaque()

    def make(self, name, folder, entry, *values):
        """Runs a procedure that makes a file; returns its handle."""
        reply = self.ok(name, folder, entry, *values)
        assert reply.word() == 1
        return reply.opaque()

    def mode(self, file):
        reply = self.ok("getattr", file)
        reply.word()
        return reply.word()

    def write(self, file, data):
        """Writes at the file's start, without committing. Returns the write verifier."""
        return self.ok("write", file, 0, 0, len(data), 0, data).rest[-8:]

    def commit(self, file):
        """Returns the write verifier."""
        return self.ok("commit", file, 0, 0, 0).rest[-8:]

    def read(self, file):
        reply = self.ok("read", file, 0, 0, 4096).skip_attributes()
        reply.take(8)
        return reply.opaque()
