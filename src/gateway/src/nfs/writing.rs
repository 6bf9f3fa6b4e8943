//! The procedures that change a volume.
//!
//! Each is on disk before its reply, as the protocol demands, except a write that the client marks
//! as unstable and will commit later.

use std::os::unix::fs::FileExt;
use std::path::Path;

use nfs3_types::nfs3::*;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};
use rustix::fs::{fsync, linkat, mkdirat, mknodat, renameat, symlinkat, unlinkat};
use rustix::io::Errno;

use super::attributes::given;
use super::files::{File, entry_name};
use super::rpc::{Call, Fault, Outcome, packed};

/// A name in a folder, which may not exist yet.
struct Entry<'a> {
    folder: File<'a>,
    name: &'a Path,
}

pub fn set_attributes(call: &mut Call<'_>) -> Outcome {
    let mut file = call.file()?;
    let (new, guard): (sattr3, sattrguard3) = (call.arguments.next()?, call.arguments.next()?);
    if given(&guard).is_some_and(|changed| changed != file.attributes().ctime) {
        return Err(nfsstat3::NFS3ERR_NOT_SYNC.into());
    }
    file.set_attributes(&new)?;
    packed(&settle(&mut file)?)
}

pub fn write(call: &mut Call<'_>) -> Outcome {
    let mut file = call.file()?;
    let (offset, count): (u64, u32) = (call.arguments.next()?, call.arguments.next()?);
    let stability: stable_how = call.arguments.next()?;
    let data = call.arguments.bytes()?.get(..count as usize);
    let opened = file.open(OFlags::WRONLY)?;
    opened.write_all_at(data.ok_or(Errno::INVAL)?, offset)?;
    if stability != stable_how::UNSTABLE {
        opened.sync_all()?;
    }
    packed(&WRITE3resok {
        file_wcc: file.changed()?,
        count,
        committed: stability,
        verf: writeverf3(call.server.run),
    })
}

pub fn commit(call: &mut Call<'_>) -> Outcome {
    packed(&COMMIT3resok {
        file_wcc: settle(&mut call.file()?)?,
        verf: writeverf3(call.server.run),
    })
}

pub fn create(call: &mut Call<'_>) -> Outcome {
    let entry = Entry::read(call)?;
    let how: createhow3 = call.arguments.next()?;
    let (folder, plain) = (&entry.folder.held, FileType::RegularFile);
    match (
        mknodat(folder, entry.name, plain, Mode::RUSR | Mode::WUSR, 0),
        how,
    ) {
        (Ok(()), createhow3::UNCHECKED(new) | createhow3::GUARDED(new)) => {
            entry.finish(owned(call, new, 0o644))
        }
        (Ok(()), createhow3::EXCLUSIVE(verifier)) => {
            let stamped = sattr3 {
                mtime: set_mtime::SET_TO_CLIENT_TIME(stamp(verifier)),
                ..sattr3::default()
            };
            entry.finish(owned(call, stamped, 0o644))
        }
        (Err(Errno::EXIST), createhow3::UNCHECKED(new)) if entry.file()?.kind() == plain => entry
            .finish(sattr3 {
                size: new.size,
                ..sattr3::default()
            }),
        // The same call, sent again.
        (Err(Errno::EXIST), createhow3::EXCLUSIVE(verifier))
            if entry.file()?.attributes().mtime == stamp(verifier) =>
        {
            entry.finish(sattr3::default())
        }
        (Err(error), _) => Err(error.into()),
    }
}

pub fn make_folder(call: &mut Call<'_>) -> Outcome {
    let (entry, new) = (Entry::read(call)?, call.arguments.next()?);
    mkdirat(&entry.folder.held, entry.name, Mode::RWXU)?;
    entry.finish(owned(call, new, 0o755))
}

pub fn make_symlink(call: &mut Call<'_>) -> Outcome {
    let (entry, new) = (Entry::read(call)?, call.arguments.next()?);
    symlinkat(call.arguments.bytes()?, &entry.folder.held, entry.name)?;
    entry.finish(owned(call, new, 0o777))
}

pub fn remove_file(call: &mut Call<'_>) -> Outcome {
    Entry::read(call)?.remove(AtFlags::empty())
}

pub fn remove_folder(call: &mut Call<'_>) -> Outcome {
    Entry::read(call)?.remove(AtFlags::REMOVEDIR)
}

pub fn rename(call: &mut Call<'_>) -> Outcome {
    let (mut from, mut to) = (Entry::read(call)?, Entry::read(call)?);
    require_one_volume(&from.folder, &to.folder)?;
    renameat(&from.folder.held, from.name, &to.folder.held, to.name)?;
    if let Ok(moved) = to.file() {
        call.server.whereabouts.note(moved.id(), &moved.path);
    }
    packed(&RENAME3resok {
        fromdir_wcc: settle(&mut from.folder)?,
        todir_wcc: settle(&mut to.folder)?,
    })
}

pub fn link(call: &mut Call<'_>) -> Outcome {
    let (mut file, mut new) = (call.file()?, Entry::read(call)?);
    require_one_volume(&file, &new.folder)?;
    // What is followed is the alias, which leads to the file held and no further.
    let follow = AtFlags::SYMLINK_FOLLOW;
    linkat(CWD, file.alias(), &new.folder.held, new.name, follow)?;
    packed(&LINK3resok {
        file_attributes: settle(&mut file)?.after,
        linkdir_wcc: settle(&mut new.folder)?,
    })
}

impl<'a> Entry<'a> {
    fn read(call: &mut Call<'a>) -> Result<Self, Fault> {
        let folder = call.file()?;
        folder.require_folder()?;
        let name = entry_name(call.arguments.bytes()?)?;
        Ok(Self { folder, name })
    }

    fn file(&self) -> rustix::io::Result<File<'a>> {
        self.folder
            .look_up(self.name.as_os_str().as_encoded_bytes())
    }

    /// Gives a new file its attributes. The result has the same form for every kind of file.
    fn finish(mut self, attributes: sattr3) -> Outcome {
        let mut file = self.file()?;
        file.set_attributes(&attributes)?;
        packed(&CREATE3resok {
            obj: Nfs3Option::Some(file.handle()),
            obj_attributes: settle(&mut file)?.after,
            dir_wcc: settle(&mut self.folder)?,
        })
    }

    fn remove(mut self, how: AtFlags) -> Outcome {
        unlinkat(&self.folder.held, self.name, how)?;
        packed(&settle(&mut self.folder)?)
    }
}

/// Puts a changed file on disk. One that cannot be opened, such as a link, goes with its folder.
fn settle(file: &mut File<'_>) -> rustix::io::Result<wcc_data> {
    match file.open(OFlags::RDONLY) {
        Err(Errno::INVAL | Errno::ACCESS) => {}
        opened => fsync(opened?)?,
    }
    file.changed()
}

/// A new file's attributes, with the caller as its owner and `mode` where they name none.
fn owned(call: &Call<'_>, new: sattr3, mode: u32) -> sattr3 {
    let or = |asked: &Nfs3Option<u32>, usual| Nfs3Option::Some(given(asked).unwrap_or(usual));
    sattr3 {
        uid: or(&new.uid, call.caller.0),
        gid: or(&new.gid, call.caller.1),
        mode: or(&new.mode, mode),
        ..new
    }
}

/// An exclusive creation's verifier as a time, in which the file keeps it until the client sets one.
fn stamp(verifier: createverf3) -> nfstime3 {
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
