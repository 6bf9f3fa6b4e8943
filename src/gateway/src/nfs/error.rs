//! Why a call fails, and the NFS status for each system error.

use std::io;

use nfs3_types::nfs3::nfsstat3;
use nfs3_types::rpc::accept_stat_data;
use rustix::io::Errno;

pub enum CallError {
    /// The call was not understood.
    Call(accept_stat_data),
    Nfs(nfsstat3),
}

impl CallError {
    pub fn garbage_arguments() -> Self {
        Self::Call(accept_stat_data::GARBAGE_ARGS)
    }
}

impl From<nfsstat3> for CallError {
    fn from(status: nfsstat3) -> Self {
        Self::Nfs(status)
    }
}

impl From<io::Error> for CallError {
    fn from(error: io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::IO).into()
    }
}

impl From<Errno> for CallError {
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
