//! The procedures that change a volume.
//!
//! Each is on disk before its reply, as the protocol demands, except a write that the client marks
//! as unstable and will commit later.

use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nfs3_types::nfs3::*;
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, linkat, mkdirat, mknodat, renameat, symlinkat, unlinkat,
};
use rustix::io::Errno;

use super::attributes::to_option;
use super::call::{Call, CallResult, packed};
use super::error::CallError;
use super::files::{File, entry_name, proc_path};

/// A name in a folder, which may not exist yet.
struct Entry<'a> {
    folder: File<'a>,
    name: &'a Path,
}

pub fn set_attributes(call: &mut Call<'_>) -> CallResult {
    let mut file = call.file()?;
    let (new, guard): (sattr3, sattrguard3) = (call.arguments.next()?, call.arguments.next()?);
    if to_option(&guard).is_some_and(|changed| changed != file.attributes().ctime) {
        return Err(nfsstat3::NFS3ERR_NOT_SYNC.into());
    }
    file.set_attributes(&new)?;
    packed(&sync(&mut file)?)
}

pub fn write(call: &mut Call<'_>) -> CallResult {
    let mut file = call.file()?;
    let (offset, count): (u64, u32) = (call.arguments.next()?, call.arguments.next()?);
    let stability: stable_how = call.arguments.next()?;
    let data = call.arguments.bytes()?.get(..count as usize);
    let opened = file.open(OFlags::WRONLY)?;
    // The verifier is read first, so that it changes if this data is lost.
    let verf = file.volume.write_verifier();
    opened.write_all_at(data.ok_or(Errno::INVAL)?, offset)?;
    if stability != stable_how::UNSTABLE {
        file.volume.sync(&opened)?;
    }
    packed(&WRITE3resok {
        file_wcc: file.wcc_data()?,
        count,
        committed: stability,
        verf,
    })
}

pub fn commit(call: &mut Call<'_>) -> CallResult {
    let mut file = call.file()?;
    packed(&COMMIT3resok {
        file_wcc: sync(&mut file)?,
        verf: file.volume.write_verifier(),
    })
}

pub fn create(call: &mut Call<'_>) -> CallResult {
    let entry = Entry::read(call)?;
    let how: createhow3 = call.arguments.next()?;
    let (plain, mode) = (FileType::RegularFile, Mode::RUSR | Mode::WUSR);
    let made = entry.change(|folder, name| mknodat(folder, name, plain, mode, 0));
    match (made, how) {
        (Ok(()), createhow3::UNCHECKED(new) | createhow3::GUARDED(new)) => {
            entry.finish(with_defaults(call, new, 0o644))
        }
        (Ok(()), createhow3::EXCLUSIVE(verifier)) => {
            let stamped = sattr3 {
                mtime: set_mtime::SET_TO_CLIENT_TIME(verifier_as_time(verifier)),
                ..sattr3::default()
            };
            entry.finish(with_defaults(call, stamped, 0o644))
        }
        (Err(Errno::EXIST), createhow3::UNCHECKED(new)) if entry.file()?.kind() == plain => entry
            .finish(sattr3 {
                size: new.size,
                ..sattr3::default()
            }),
        // The client has retransmitted the call.
        (Err(Errno::EXIST), createhow3::EXCLUSIVE(verifier))
            if entry.file()?.attributes().mtime == verifier_as_time(verifier) =>
        {
            entry.finish(sattr3::default())
        }
        (Err(error), _) => Err(error.into()),
    }
}

pub fn make_folder(call: &mut Call<'_>) -> CallResult {
    let (entry, new) = (Entry::read(call)?, call.arguments.next()?);
    entry.change(|folder, name| mkdirat(folder, name, Mode::RWXU))?;
    entry.finish(with_defaults(call, new, 0o755))
}

pub fn make_symlink(call: &mut Call<'_>) -> CallResult {
    let (entry, new) = (Entry::read(call)?, call.arguments.next()?);
    let target = call.arguments.bytes()?;
    entry.change(|folder, name| symlinkat(target, folder, name))?;
    entry.finish(with_defaults(call, new, 0o777))
}

pub fn remove_file(call: &mut Call<'_>) -> CallResult {
    Entry::read(call)?.remove(AtFlags::empty())
}

pub fn remove_folder(call: &mut Call<'_>) -> CallResult {
    Entry::read(call)?.remove(AtFlags::REMOVEDIR)
}

pub fn rename(call: &mut Call<'_>) -> CallResult {
    let (mut from, mut to) = (Entry::read(call)?, Entry::read(call)?);
    require_one_volume(&from.folder, &to.folder)?;
    // Moving a folder also changes its own entry `..`.
    let source = from.file()?;
    let mut changed = vec![&from.folder.fd, &to.folder.fd];
    changed.extend(source.is_folder().then_some(&source.fd));
    let rename = || renameat(&from.folder.fd, from.name, &to.folder.fd, to.name);
    call.server.modes.with_owner_access(&changed, rename)?;
    if let Ok(moved) = to.file() {
        call.server.resolver.remember(moved.id(), &moved.path);
    }
    packed(&RENAME3resok {
        fromdir_wcc: sync(&mut from.folder)?,
        todir_wcc: sync(&mut to.folder)?,
    })
}

pub fn link(call: &mut Call<'_>) -> CallResult {
    let (mut file, mut new) = (call.file()?, Entry::read(call)?);
    require_one_volume(&file, &new.folder)?;
    // This follows only the link in `/proc`, which leads to the open file and no further.
    let follow = AtFlags::SYMLINK_FOLLOW;
    new.change(|folder, name| linkat(CWD, proc_path(&file.fd), folder, name, follow))?;
    packed(&LINK3resok {
        file_attributes: sync(&mut file)?.after,
        linkdir_wcc: sync(&mut new.folder)?,
    })
}

impl<'a> Entry<'a> {
    fn read(call: &mut Call<'a>) -> Result<Self, CallError> {
        let folder = call.file()?;
        folder.require_folder()?;
        let name = entry_name(call.arguments.bytes()?)?;
        Ok(Self { folder, name })
    }

    fn file(&self) -> rustix::io::Result<File<'a>> {
        self.folder
            .look_up(self.name.as_os_str().as_encoded_bytes())
    }

    /// Runs a system call that adds or removes this name, whatever the folder's mode.
    fn change(
        &self,
        system_call: impl Fn(&OwnedFd, &Path) -> rustix::io::Result<()>,
    ) -> rustix::io::Result<()> {
        let folder = &self.folder;
        folder.with_owner_access(|| system_call(&folder.fd, self.name))
    }

    /// Gives a new file its attributes. The result has the same form for every kind of file.
    fn finish(mut self, attributes: sattr3) -> CallResult {
        let mut file = self.file()?;
        file.set_attributes(&attributes)?;
        packed(&CREATE3resok {
            obj: Nfs3Option::Some(file.handle()),
            obj_attributes: sync(&mut file)?.after,
            dir_wcc: sync(&mut self.folder)?,
        })
    }

    fn remove(mut self, how: AtFlags) -> CallResult {
        self.change(|folder, name| unlinkat(folder, name, how))?;
        packed(&sync(&mut self.folder)?)
    }
}

/// Syncs a changed file. One that cannot be opened, such as a link, is synced with its folder.
fn sync(file: &mut File<'_>) -> Result<wcc_data, CallError> {
    match file.open(OFlags::RDONLY) {
        Err(Errno::INVAL) => {}
        opened => file.volume.sync(&opened?)?,
    }
    Ok(file.wcc_data()?)
}

/// A new file's attributes, with the caller as its owner and `mode` where they name none.
fn with_defaults(call: &Call<'_>, new: sattr3, mode: u32) -> sattr3 {
    let or = |asked: &Nfs3Option<u32>, usual| Nfs3Option::Some(to_option(asked).unwrap_or(usual));
    sattr3 {
        uid: or(&new.uid, call.caller.0),
        gid: or(&new.gid, call.caller.1),
        mode: or(&new.mode, mode),
        ..new
    }
}

/// An exclusive creation's verifier as a time. The file keeps it as its modification time until
/// the client sets one.
fn verifier_as_time(verifier: createverf3) -> nfstime3 {
    let number = u64::from_be_bytes(verifier.0);
    nfstime3 {
        seconds: (number >> 32) as u32 & i32::MAX.cast_unsigned(),
        nseconds: number as u32 % 1_000_000_000,
    }
}

fn require_one_volume(one: &File<'_>, other: &File<'_>) -> rustix::io::Result<()> {
    let is_same = one.volume.uuid == other.volume.uuid;
    is_same.then_some(()).ok_or(Errno::XDEV)
}
