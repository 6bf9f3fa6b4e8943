//! The MOUNT program, which trades an export's path for a first handle. It lists nothing.

use nfs3_types::mount::{MNTPATHLEN, MOUNT_PROGRAM, fhandle3, mountres3, mountres3_ok, mountstat3};
use nfs3_types::rpc::{accept_stat_data, auth_flavor};
use nfs3_types::xdr_codec::{List, Void};
use uuid::Uuid;

use super::Server;
use super::files::File;
use super::handle::same_secret;
use super::rpc::{Call, Fault, Outcome, packed};

pub fn run(call: &mut Call<'_>, procedure: u32) -> Outcome {
    use MOUNT_PROGRAM::*;
    let unknown = |_| Fault::Call(accept_stat_data::PROC_UNAVAIL);
    match MOUNT_PROGRAM::try_from(procedure).map_err(unknown)? {
        MOUNTPROC3_NULL | MOUNTPROC3_UMNT | MOUNTPROC3_UMNTALL => packed(&Void),
        MOUNTPROC3_DUMP | MOUNTPROC3_EXPORT => packed(&List::<Void>::default()),
        MOUNTPROC3_MNT => {
            let Some(folder) = find(call.server, call.arguments.bytes()?) else {
                return packed(&mountres3::Err(mountstat3::MNT3ERR_NOENT));
            };
            call.is_proof = true;
            packed(&mountres3::Ok(mountres3_ok {
                fhandle: fhandle3(folder.handle().data),
                auth_flavors: vec![auth_flavor::AUTH_UNIX as u32],
            }))
        }
    }
}

/// The top folder that an export's path names, or one beneath it.
/// A wrong key looks the same as no such volume.
fn find<'a>(server: &'a Server, path: &[u8]) -> Option<File<'a>> {
    let parts = Some(path).filter(|path| path.len() <= MNTPATHLEN)?;
    let mut parts = parts.split(|b| *b == b'/').filter(|part| !part.is_empty());
    let volume = Uuid::try_parse_ascii(parts.next()?).ok()?;
    let export = server.exports.export(volume)?;
    if !same_secret(parts.next()?, export.key.hex().as_bytes()) {
        return None;
    }
    let top = File::top(server, volume, export).ok()?;
    let found = parts.try_fold(top, |folder, name| folder.look_up(name));
    found.ok().filter(File::is_folder)
}
