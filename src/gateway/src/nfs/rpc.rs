//! Reading a call, choosing its procedure, and wrapping the result (RFC 5531 and RFC 1813).

use std::io;

use nfs3_types::nfs3::{self, NFS_PROGRAM, nfsstat3};
use nfs3_types::rpc::{
    RPC_VERSION_2, accept_stat_data, accepted_reply, auth_flavor, msg_body, msg_type, opaque_auth,
    reply_body, rpc_msg,
};
use nfs3_types::xdr_codec::{Pack, Unpack, Void};
use rustix::io::Errno;

use super::files::File;
use super::{Server, mount, reading, writing};

/// The only version of both programs.
const VERSION: u32 = 3;

pub struct Call<'a> {
    pub server: &'a Server,
    pub arguments: Arguments<'a>,
    /// The user and group that the client says it acts for. They own what the call makes.
    pub caller: (u32, u32),
    /// Whether the call has shown a volume's key, or a handle sealed with it.
    pub is_proof: bool,
}

/// What is left to read of a message.
pub struct Arguments<'a>(&'a [u8]);

/// A procedure's packed result.
pub type Outcome = Result<Vec<u8>, Fault>;

pub enum Fault {
    /// The call was not understood.
    Call(accept_stat_data),
    Nfs(nfsstat3),
}

/// The reply to a message, and whether the call was a proof. `None` if it is no call at all.
pub fn answer(server: &Server, message: &[u8]) -> Option<(Vec<u8>, bool)> {
    let mut arguments = Arguments(message);
    let [xid, kind, rpc_version, program, version, procedure] = arguments.words().ok()?;
    if (kind, rpc_version) != (msg_type::CALL as u32, RPC_VERSION_2) {
        return None;
    }
    let mut call = Call {
        server,
        caller: arguments.caller().ok()?,
        arguments,
        is_proof: false,
    };
    let outcome = match (program, version) {
        (nfs3::PROGRAM, VERSION) => run(&mut call, procedure),
        (nfs3_types::mount::PROGRAM, VERSION) => mount::run(&mut call, procedure),
        (nfs3::PROGRAM | nfs3_types::mount::PROGRAM, _) => {
            let (low, high) = (VERSION, VERSION);
            Err(Fault::Call(accept_stat_data::PROG_MISMATCH { low, high }))
        }
        _ => Err(Fault::Call(accept_stat_data::PROG_UNAVAIL)),
    };
    let (reply_data, result) = match outcome {
        Ok(result) => (accept_stat_data::SUCCESS, result),
        Err(Fault::Call(refusal)) => (refusal, Vec::new()),
        Err(Fault::Nfs(_)) => (accept_stat_data::SYSTEM_ERR, Vec::new()),
    };
    let verf = opaque_auth::default();
    let accepted = reply_body::MSG_ACCEPTED(accepted_reply { verf, reply_data });
    let body = msg_body::REPLY(accepted);
    let header = packed(&rpc_msg { xid, body }).ok()?;
    Some(([header, result].concat(), call.is_proof))
}

pub fn packed(value: &impl Pack) -> Outcome {
    let mut bytes = Vec::with_capacity(value.packed_size());
    let written = value.pack(&mut bytes);
    written.map_err(|_| Fault::Call(accept_stat_data::SYSTEM_ERR))?;
    Ok(bytes)
}

fn run(call: &mut Call<'_>, procedure: u32) -> Outcome {
    use NFS_PROGRAM::*;
    let unknown = |_| Fault::Call(accept_stat_data::PROC_UNAVAIL);
    // A failure's result has this many sets of attributes, all of which may be left out.
    let (outcome, attribute_sets) = match NFS_PROGRAM::try_from(procedure).map_err(unknown)? {
        NFSPROC3_NULL => return packed(&Void),
        NFSPROC3_GETATTR => (reading::get_attributes(call), 0),
        NFSPROC3_LOOKUP => (reading::look_up(call), 1),
        NFSPROC3_ACCESS => (reading::access(call), 1),
        NFSPROC3_READLINK => (reading::read_link(call), 1),
        NFSPROC3_READ => (reading::read(call), 1),
        NFSPROC3_READDIR => (reading::list_names(call), 1),
        NFSPROC3_READDIRPLUS => (reading::list_files(call), 1),
        NFSPROC3_FSSTAT => (reading::space(call), 1),
        NFSPROC3_FSINFO => (reading::abilities(call), 1),
        NFSPROC3_PATHCONF => (reading::path_limits(call), 1),
        NFSPROC3_SETATTR => (writing::set_attributes(call), 2),
        NFSPROC3_WRITE => (writing::write(call), 2),
        NFSPROC3_COMMIT => (writing::commit(call), 2),
        NFSPROC3_CREATE => (writing::create(call), 2),
        NFSPROC3_MKDIR => (writing::make_folder(call), 2),
        NFSPROC3_SYMLINK => (writing::make_symlink(call), 2),
        NFSPROC3_MKNOD => (Err(nfsstat3::NFS3ERR_NOTSUPP.into()), 2),
        NFSPROC3_REMOVE => (writing::remove_file(call), 2),
        NFSPROC3_RMDIR => (writing::remove_folder(call), 2),
        NFSPROC3_LINK => (writing::link(call), 3),
        NFSPROC3_RENAME => (writing::rename(call), 4),
    };
    let (status, result) = match outcome {
        Ok(result) => (nfsstat3::NFS3_OK, result),
        Err(Fault::Nfs(status)) => (status, packed(&false)?.repeat(attribute_sets)),
        Err(fault) => return Err(fault),
    };
    Ok([packed(&status)?, result].concat())
}

impl<'a> Call<'a> {
    /// The file whose handle is the next argument.
    pub fn file(&mut self) -> Result<File<'a>, Fault> {
        let file = File::by_handle(self.server, self.arguments.bytes()?)?;
        self.is_proof = true;
        Ok(file)
    }
}

impl<'a> Arguments<'a> {
    /// Only for types of a fixed size: the crate allocates whatever length a message claims.
    pub fn next<T: Unpack>(&mut self) -> Result<T, Fault> {
        let (value, _) = T::unpack(&mut self.0).map_err(|_| Fault::garbage())?;
        Ok(value)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Fault> {
        let length = self.next::<u32>()? as usize;
        let (bytes, rest) = self.0.split_at_checked(length).ok_or_else(Fault::garbage)?;
        let padding = length.next_multiple_of(4) - length;
        self.0 = rest.get(padding..).ok_or_else(Fault::garbage)?;
        Ok(bytes)
    }

    fn words<const N: usize>(&mut self) -> Result<[u32; N], Fault> {
        let mut words = [0; N];
        for word in &mut words {
            *word = self.next()?;
        }
        Ok(words)
    }

    /// Reads the credential and its verifier. A client that names nobody is a node's root.
    fn caller(&mut self) -> Result<(u32, u32), Fault> {
        let (flavor, mut credential) = (self.next::<u32>()?, Arguments(self.bytes()?));
        let _verifier = (self.next::<u32>()?, self.bytes()?);
        if flavor != auth_flavor::AUTH_UNIX as u32 {
            return Ok((0, 0));
        }
        let _stamp_and_host = (credential.next::<u32>()?, credential.bytes()?);
        Ok(credential.words()?.into())
    }
}

impl Fault {
    fn garbage() -> Self {
        Self::Call(accept_stat_data::GARBAGE_ARGS)
    }
}

impl From<nfsstat3> for Fault {
    fn from(status: nfsstat3) -> Self {
        Self::Nfs(status)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::IO).into()
    }
}

impl From<Errno> for Fault {
    fn from(error: Errno) -> Self {
        use nfsstat3::*;
        Self::Nfs(match error {
            Errno::PERM => NFS3ERR_PERM,
            Errno::NOENT => NFS3ERR_NOENT,
            Errno::ACCESS => NFS3ERR_ACCES,
            Errno::EXIST => NFS3ERR_EXIST,
            Errno::XDEV => NFS3ERR_XDEV,
            Errno::NOTDIR => NFS3ERR_NOTDIR,
            Errno::ISDIR => NFS3ERR_ISDIR,
            Errno::INVAL | Errno::LOOP => NFS3ERR_INVAL,
            Errno::FBIG => NFS3ERR_FBIG,
            Errno::NOSPC => NFS3ERR_NOSPC,
            Errno::ROFS => NFS3ERR_ROFS,
            Errno::MLINK => NFS3ERR_MLINK,
            Errno::NAMETOOLONG => NFS3ERR_NAMETOOLONG,
            Errno::NOTEMPTY => NFS3ERR_NOTEMPTY,
            Errno::DQUOT => NFS3ERR_DQUOT,
            Errno::STALE => NFS3ERR_STALE,
            _ => NFS3ERR_IO,
        })
    }
}
