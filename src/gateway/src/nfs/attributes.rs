//! A file's attributes, in both directions. Clients see and set the ids that nodes see.

use nfs3_types::nfs3::{
    Nfs3Option, fattr3, ftype3, nfstime3, post_op_attr, sattr3, set_atime, set_mtime, specdata3,
    wcc_data,
};
use nfs3_types::xdr_codec::{Pack, Unpack};
use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, StatxTimestamp, Timespec, Timestamps, UTIME_NOW,
    UTIME_OMIT, Uid, chownat, ftruncate, utimensat,
};
use rustix::io::Result;

use super::files::{File, proc_path};

/// Replaces an id that is outside a node's range.
const NOBODY: u32 = 65_534;
const BLOCK: u64 = 512;

impl File<'_> {
    pub fn attributes(&self) -> fattr3 {
        let status = &self.status;
        fattr3 {
            type_: match self.kind() {
                FileType::Directory => ftype3::NF3DIR,
                FileType::Symlink => ftype3::NF3LNK,
                FileType::Fifo => ftype3::NF3FIFO,
                FileType::Socket => ftype3::NF3SOCK,
                FileType::CharacterDevice => ftype3::NF3CHR,
                FileType::BlockDevice => ftype3::NF3BLK,
                FileType::RegularFile | FileType::Unknown => ftype3::NF3REG,
            },
            mode: Mode::from_raw_mode(status.stx_mode.into()).bits(),
            nlink: status.stx_nlink,
            uid: self.node_id(status.stx_uid),
            gid: self.node_id(status.stx_gid),
            size: status.stx_size,
            used: status.stx_blocks.saturating_mul(BLOCK),
            rdev: specdata3::default(),
            fsid: self.volume.uuid.as_u64_pair().0 ^ self.volume.uuid.as_u64_pair().1,
            fileid: status.stx_ino,
            atime: time(status.stx_atime),
            mtime: time(status.stx_mtime),
            ctime: time(status.stx_ctime),
        }
    }

    pub fn post_op_attributes(&self) -> post_op_attr {
        Nfs3Option::Some(self.attributes())
    }

    /// The attributes after a change. Those from before it are left out, because a node may have
    /// changed the file in between.
    pub fn wcc_data(&mut self) -> Result<wcc_data> {
        self.refresh()?;
        Ok(wcc_data {
            before: Nfs3Option::None,
            after: self.post_op_attributes(),
        })
    }

    /// The owner is set before the mode, so that no file is ever setuid to the server's own user.
    pub fn set_attributes(&self, new: &sattr3) -> Result<()> {
        let [user, group] = [&new.uid, &new.gid].map(|id| self.host_id(to_option(id)?));
        if user.or(group).is_some() {
            let (user, group) = (user.map(Uid::from_raw), group.map(Gid::from_raw));
            chownat(&self.fd, "", user, group, AtFlags::EMPTY_PATH)?;
        }
        if let Some(size) = to_option(&new.size) {
            ftruncate(self.open(OFlags::WRONLY)?, size)?;
        }
        if self.kind() == FileType::Symlink {
            return Ok(());
        }
        if let Some(mode) = to_option(&new.mode) {
            let mode = self.safe_mode(Mode::from_raw_mode(mode), user);
            self.volume.modes().set_mode(&self.fd, mode)?;
        }
        utimensat(CWD, proc_path(&self.fd), &times(new), AtFlags::empty())
    }

    /// `mode`, less the setuid and setgid bits unless the file belongs to one of a node's ids.
    fn safe_mode(&self, mode: Mode, new_owner: Option<u32>) -> Mode {
        let owner = new_owner.unwrap_or(self.status.stx_uid);
        match &self.volume.ids {
            Some(ids) if ids.contains(&owner) => mode,
            _ => mode - (Mode::SUID | Mode::SGID),
        }
    }

    fn node_id(&self, host: u32) -> u32 {
        match &self.volume.ids {
            Some(ids) if ids.contains(&host) => host - ids.start,
            Some(_) => NOBODY,
            None => 0,
        }
    }

    fn host_id(&self, node: u32) -> Option<u32> {
        let ids = self.volume.ids.as_ref()?;
        let mut hosts = [node, NOBODY, 0]
            .into_iter()
            .map(|id| ids.start.saturating_add(id));
        hosts.find(|host| ids.contains(host))
    }
}

pub fn to_option<T: Copy + Pack + Unpack>(value: &Nfs3Option<T>) -> Option<T> {
    match value {
        Nfs3Option::Some(value) => Some(*value),
        Nfs3Option::None => None,
    }
}

fn time(time: StatxTimestamp) -> nfstime3 {
    nfstime3 {
        seconds: time.tv_sec.max(0).try_into().unwrap_or(u32::MAX),
        nseconds: time.tv_nsec,
    }
}

fn times(new: &sattr3) -> Timestamps {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let exact = |time: &nfstime3| Timespec {
        tv_sec: time.seconds.into(),
        tv_nsec: time.nseconds.into(),
    };
    Timestamps {
        last_access: match &new.atime {
            set_atime::DONT_CHANGE => special(UTIME_OMIT),
            set_atime::SET_TO_SERVER_TIME => special(UTIME_NOW),
            set_atime::SET_TO_CLIENT_TIME(time) => exact(time),
        },
        last_modification: match &new.mtime {
            set_mtime::DONT_CHANGE => special(UTIME_OMIT),
            set_mtime::SET_TO_SERVER_TIME => special(UTIME_NOW),
            set_mtime::SET_TO_CLIENT_TIME(time) => exact(time),
        },
    }
}
