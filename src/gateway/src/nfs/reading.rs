//! The procedures that change nothing.

use std::io::{Read, Seek, SeekFrom};
use std::mem::MaybeUninit;

use nfs3_types::nfs3::*;
use nfs3_types::xdr_codec::{BoundedList, List, Pack};
use rustix::fs::{FileType, OFlags, RawDir, fstatvfs, readlinkat};
use rustix::io::Errno;

use super::MAX_TRANSFER;
use super::call::{Call, CallResult, packed};
use super::error::CallError;
use super::files::File;

const BLOCK: u32 = 4096;
const MAX_LISTING: u32 = 64 << 10;
/// What a listing's reply takes besides its entries.
const LISTING_OVERHEAD: u32 = 104;

pub fn get_attributes(call: &mut Call<'_>) -> CallResult {
    packed(&call.file()?.attributes())
}

pub fn look_up(call: &mut Call<'_>) -> CallResult {
    let folder = call.file()?;
    let file = folder.look_up(call.arguments.bytes()?)?;
    packed(&LOOKUP3resok {
        object: file.handle(),
        obj_attributes: file.post_op_attributes(),
        dir_attributes: folder.post_op_attributes(),
    })
}

/// Permissions are not checked, because any client with a handle could claim to be root.
pub fn access(call: &mut Call<'_>) -> CallResult {
    let (file, asked) = (call.file()?, call.arguments.next::<u32>()?);
    let is_program = !file.is_folder() && file.status.stx_mode & 0o111 != 0;
    packed(&ACCESS3resok {
        obj_attributes: file.post_op_attributes(),
        access: asked & !if is_program { 0 } else { ACCESS3_EXECUTE },
    })
}

/// Returns the link's target. The client resolves it, and the server never does.
pub fn read_link(call: &mut Call<'_>) -> CallResult {
    let link = call.file()?;
    if link.kind() != FileType::Symlink {
        return Err(Errno::INVAL.into());
    }
    packed(&READLINK3resok {
        symlink_attributes: link.post_op_attributes(),
        data: readlinkat(&link.fd, "", Vec::new())?.into_bytes().into(),
    })
}

pub fn read(call: &mut Call<'_>) -> CallResult {
    let file = call.file()?;
    let (offset, count): (u64, u32) = (call.arguments.next()?, call.arguments.next()?);
    let count = count.min(MAX_TRANSFER);
    let mut opened = file.open(OFlags::RDONLY)?;
    let mut data = Vec::with_capacity(count as usize);
    if offset < file.status.stx_size {
        opened.seek(SeekFrom::Start(offset))?;
        opened.take(count.into()).read_to_end(&mut data)?;
    }
    packed(&READ3resok {
        file_attributes: file.post_op_attributes(),
        count: data.len() as u32,
        eof: offset.saturating_add(data.len() as u64) >= file.status.stx_size,
        data: data.into(),
    })
}

pub fn read_dir(call: &mut Call<'_>) -> CallResult {
    let (folder, cookie) = folder_and_cookie(call)?;
    let entry = |file: &File<'_>, name, cookie| entry3 {
        fileid: file.status.stx_ino,
        name,
        cookie,
    };
    let (entries, eof) = list(&folder, cookie, call.arguments.next()?, entry)?;
    packed(&READDIR3resok {
        dir_attributes: folder.post_op_attributes(),
        cookieverf: cookieverf3::default(),
        reply: dirlist3 { entries, eof },
    })
}

pub fn read_dir_plus(call: &mut Call<'_>) -> CallResult {
    let (folder, cookie) = folder_and_cookie(call)?;
    let (_max_names_size, max_size): (u32, u32) = (call.arguments.next()?, call.arguments.next()?);
    let entry = |file: &File<'_>, name, cookie| entryplus3 {
        fileid: file.status.stx_ino,
        name,
        cookie,
        name_attributes: file.post_op_attributes(),
        name_handle: Nfs3Option::Some(file.handle()),
    };
    let (entries, eof) = list(&folder, cookie, max_size, entry)?;
    packed(&READDIRPLUS3resok {
        dir_attributes: folder.post_op_attributes(),
        cookieverf: cookieverf3::default(),
        reply: dirlistplus3 { entries, eof },
    })
}

/// The free space is an upper bound: what the volume already holds is not subtracted.
pub fn fs_stat(call: &mut Call<'_>) -> CallResult {
    let file = call.file()?;
    let disk = fstatvfs(&file.fd)?;
    let size = file.volume.export.size_mib.saturating_mul(1 << 20);
    let free = size.min(disk.f_bavail.saturating_mul(disk.f_frsize));
    packed(&FSSTAT3resok {
        obj_attributes: file.post_op_attributes(),
        tbytes: size,
        fbytes: free,
        abytes: free,
        tfiles: disk.f_files,
        ffiles: disk.f_ffree,
        afiles: disk.f_favail,
        invarsec: 0,
    })
}

pub fn fs_info(call: &mut Call<'_>) -> CallResult {
    packed(&FSINFO3resok {
        obj_attributes: call.file()?.post_op_attributes(),
        rtmax: MAX_TRANSFER,
        rtpref: MAX_TRANSFER,
        rtmult: BLOCK,
        wtmax: MAX_TRANSFER,
        wtpref: MAX_TRANSFER,
        wtmult: BLOCK,
        dtpref: MAX_LISTING,
        maxfilesize: i64::MAX.cast_unsigned(),
        time_delta: nfstime3 {
            seconds: 0,
            nseconds: 1,
        },
        properties: FSF3_LINK | FSF3_SYMLINK | FSF3_HOMOGENEOUS | FSF3_CANSETTIME,
    })
}

pub fn path_conf(call: &mut Call<'_>) -> CallResult {
    packed(&PATHCONF3resok {
        obj_attributes: call.file()?.post_op_attributes(),
        linkmax: 65_000,
        name_max: 255,
        no_trunc: true,
        chown_restricted: false,
        case_insensitive: false,
        case_preserving: true,
    })
}

/// Cookies are the file system's own and stay valid as a folder changes, so none needs verifying.
fn folder_and_cookie<'a>(call: &mut Call<'a>) -> Result<(File<'a>, cookie3), CallError> {
    let position = (call.file()?, call.arguments.next()?);
    call.arguments.next::<cookieverf3>()?;
    Ok(position)
}

/// As many entries from `cookie` on as fit a reply of `max_size` bytes, and whether that is all.
fn list<E: Pack>(
    folder: &File<'_>,
    cookie: cookie3,
    max_size: u32,
    entry: impl Fn(&File<'_>, filename3<'static>, cookie3) -> E,
) -> Result<(List<E>, bool), CallError> {
    let mut opened = folder.open(OFlags::RDONLY | OFlags::DIRECTORY)?;
    opened.seek(SeekFrom::Start(cookie))?;
    let max_size = max_size.min(MAX_LISTING).saturating_sub(LISTING_OVERHEAD);
    let mut entries = BoundedList::new(max_size as usize);
    let mut buffer = [MaybeUninit::uninit(); 8192];
    let mut names = RawDir::new(opened, &mut buffer);
    while let Some(found) = names.next().transpose()? {
        let name = found.file_name().to_bytes();
        let file = match folder.look_up(name) {
            Err(Errno::NOENT) => continue,
            file => file?,
        };
        let next = entry(&file, name.to_vec().into(), found.next_entry_cookie());
        if entries.try_push(next).is_err() {
            let entries = Some(entries.into_inner()).filter(|entries| !entries.is_empty());
            return Ok((entries.ok_or(nfsstat3::NFS3ERR_TOOSMALL)?, false));
        }
    }
    Ok((entries.into_inner(), true))
}
