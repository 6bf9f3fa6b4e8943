//! The MOUNT program, which returns the handle for an export's path. It never lists exports.

use nfs3_types::mount::{MNTPATHLEN, MOUNT_PROGRAM, fhandle3, mountres3, mountres3_ok, mountstat3};
use nfs3_types::rpc::{accept_stat_data, auth_flavor};
use nfs3_types::xdr_codec::{List, Void};
use uuid::Uuid;

use super::Server;
use super::call::{Call, CallResult, packed};
use super::error::CallError;
use super::files::File;
use super::handle::constant_time_eq;

pub fn run(call: &mut Call<'_>, procedure: u32) -> CallResult {
    use MOUNT_PROGRAM::*;
    let unknown = |_| CallError::Call(accept_stat_data::PROC_UNAVAIL);
    match MOUNT_PROGRAM::try_from(procedure).map_err(unknown)? {
        MOUNTPROC3_NULL | MOUNTPROC3_UMNT | MOUNTPROC3_UMNTALL => packed(&Void),
        MOUNTPROC3_DUMP | MOUNTPROC3_EXPORT => packed(&List::<Void>::default()),
        MOUNTPROC3_MNT => {
            let Some(folder) = find(call.server, call.arguments.bytes()?) else {
                return packed(&mountres3::Err(mountstat3::MNT3ERR_NOENT));
            };
            call.is_authenticated = true;
            packed(&mountres3::Ok(mountres3_ok {
                fhandle: fhandle3(folder.handle().data),
                auth_flavors: vec![auth_flavor::AUTH_UNIX as u32],
            }))
        }
    }
}

/// The root folder that an export's path names, or one beneath it.
/// A wrong key looks the same as no such volume.
fn find<'a>(server: &'a Server, path: &[u8]) -> Option<File<'a>> {
    let parts = Some(path).filter(|path| path.len() <= MNTPATHLEN)?;
    let mut parts = parts.split(|b| *b == b'/').filter(|part| !part.is_empty());
    let volume = Uuid::try_parse_ascii(parts.next()?).ok()?;
    let export = server.exports.export(volume)?;
    if !constant_time_eq(parts.next()?, export.key.hex().as_bytes()) {
        return None;
    }
    let root = File::root(server, volume, export).ok()?;
    let found = parts.try_fold(root, |folder, name| folder.look_up(name));
    found.ok().filter(File::is_folder)
}
