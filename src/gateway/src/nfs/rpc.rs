//! Reading a call, choosing its procedure, and wrapping the result (RFC 5531 and RFC 1813).

use nfs3_types::nfs3::{self, NFS_PROGRAM, nfsstat3};
use nfs3_types::rpc::{
    RPC_VERSION_2, accept_stat_data, accepted_reply, msg_body, msg_type, opaque_auth, reply_body,
    rpc_msg,
};
use nfs3_types::xdr_codec::Void;

use super::call::{Arguments, Call, CallResult, packed};
use super::error::CallError;
use super::{Server, mount, reading, writing};

/// The only version of both programs.
const VERSION: u32 = 3;

/// Returns the reply to a message, and whether the call authenticated the client. Returns `None` if
/// the message is not a call.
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
        is_authenticated: false,
    };
    let outcome = match (program, version) {
        (nfs3::PROGRAM, VERSION) => run(&mut call, procedure),
        (nfs3_types::mount::PROGRAM, VERSION) => mount::run(&mut call, procedure),
        (nfs3::PROGRAM | nfs3_types::mount::PROGRAM, _) => {
            let (low, high) = (VERSION, VERSION);
            Err(CallError::Call(accept_stat_data::PROG_MISMATCH {
                low,
                high,
            }))
        }
        _ => Err(CallError::Call(accept_stat_data::PROG_UNAVAIL)),
    };
    let (reply_data, result) = match outcome {
        Ok(result) => (accept_stat_data::SUCCESS, result),
        Err(CallError::Call(refusal)) => (refusal, Vec::new()),
        Err(CallError::Nfs(_)) => (accept_stat_data::SYSTEM_ERR, Vec::new()),
    };
    let verf = opaque_auth::default();
    let accepted = reply_body::MSG_ACCEPTED(accepted_reply { verf, reply_data });
    let body = msg_body::REPLY(accepted);
    let header = packed(&rpc_msg { xid, body }).ok()?;
    Some(([header, result].concat(), call.is_authenticated))
}

fn run(call: &mut Call<'_>, procedure: u32) -> CallResult {
    use NFS_PROGRAM::*;
    let unknown = |_| CallError::Call(accept_stat_data::PROC_UNAVAIL);
    // A failure's result has this many sets of attributes, all of which may be left out.
    let (outcome, attribute_sets) = match NFS_PROGRAM::try_from(procedure).map_err(unknown)? {
        NFSPROC3_NULL => return packed(&Void),
        NFSPROC3_GETATTR => (reading::get_attributes(call), 0),
        NFSPROC3_LOOKUP => (reading::look_up(call), 1),
        NFSPROC3_ACCESS => (reading::access(call), 1),
        NFSPROC3_READLINK => (reading::read_link(call), 1),
        NFSPROC3_READ => (reading::read(call), 1),
        NFSPROC3_READDIR => (reading::read_dir(call), 1),
        NFSPROC3_READDIRPLUS => (reading::read_dir_plus(call), 1),
        NFSPROC3_FSSTAT => (reading::fs_stat(call), 1),
        NFSPROC3_FSINFO => (reading::fs_info(call), 1),
        NFSPROC3_PATHCONF => (reading::path_conf(call), 1),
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
        Err(CallError::Nfs(status)) => (status, packed(&false)?.repeat(attribute_sets)),
        Err(error) => return Err(error),
    };
    Ok([packed(&status)?, result].concat())
}
