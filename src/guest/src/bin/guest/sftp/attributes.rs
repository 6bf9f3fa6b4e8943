//! A file's attributes as SFTP carries them, and as `ls -l` shows them.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use tessera_guest::wire::Wire;

use crate::accounts::{self, Group, User};
use crate::sys;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    size: Option<u64>,
    owner: Option<(u32, u32)>,
    pub mode: Option<u32>,
    /// The access time and the modification time.
    times: Option<(u32, u32)>,
}

impl Attributes {
    pub fn of(file: &Metadata) -> Self {
        Self {
            size: Some(file.size()),
            owner: Some((file.uid(), file.gid())),
            mode: Some(file.mode()),
            times: Some((file.atime() as u32, file.mtime() as u32)),
        }
    }

    pub fn apply(&self, path: &Path) -> io::Result<()> {
        // `scp` sets the size of a read-only file that it has just written whole.
        if let Some(size) = self.size
            && size != fs::metadata(path)?.size()
        {
            File::options().write(true).open(path)?.set_len(size)?;
        }
        if let Some((uid, gid)) = self.owner {
            chown(path, Some(uid), Some(gid))?;
        }
        if let Some(mode) = self.mode {
            fs::set_permissions(path, Permissions::from_mode(mode & 0o7777))?;
        }
        self.times
            .map_or(Ok(()), |times| sys::set_times(path, times))
    }
}

/// A word of flags says which fields follow. Extensions come last in a request, and are ignored.
impl Wire for Attributes {
    fn put(&self, out: &mut Vec<u8>) {
        let flags = u32::from(self.size.is_some())
            | u32::from(self.owner.is_some()) << 1
            | u32::from(self.mode.is_some()) << 2
            | u32::from(self.times.is_some()) << 3;
        flags.put(out);
        self.size.inspect(|size| size.put(out));
        self.owner.inspect(|owner| owner.put(out));
        self.mode.inspect(|mode| mode.put(out));
        self.times.inspect(|times| times.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        fn field<T: Wire>(flag: u32, input: &mut &[u8]) -> Option<Option<T>> {
            match flag {
                0 => Some(None),
                _ => T::take(input).map(Some),
            }
        }
        let flags = u32::take(input)?;
        Some(Self {
            size: field(flags & 1, input)?,
            owner: field(flags & 2, input)?,
            mode: field(flags & 4, input)?,
            times: field(flags & 8, input)?,
        })
    }
}

pub struct Owners(Vec<User>, Vec<Group>);

impl Owners {
    pub fn load() -> Self {
        Self(accounts::users(), accounts::groups())
    }

    pub fn listing(&self, name: &Path, file: &Metadata) -> String {
        let user = self.0.iter().find(|user| user.uid == file.uid());
        let group = self.1.iter().find(|group| group.gid == file.gid());
        format!(
            "{} {:>4} {:<8} {:<8} {:>8} {} {}",
            mode_text(file.mode()),
            file.nlink(),
            user.map_or(file.uid().to_string(), |user| user.name.clone()),
            group.map_or(file.gid().to_string(), |group| group.name.clone()),
            file.size(),
            date(file.mtime() as u32),
            name.display(),
        )
    }
}

fn mode_text(mode: u32) -> String {
    let kind = b"?pc?d?b?-?l?s???"[(mode >> 12 & 15) as usize];
    let bits = "rwxrwxrwx".chars().zip((0..9).rev());
    let rights = bits.map(|(letter, bit)| if mode >> bit & 1 == 1 { letter } else { '-' });
    [char::from(kind)].into_iter().chain(rights).collect()
}

fn date(seconds: u32) -> String {
    let mut day = seconds / 86_400;
    for year in 1970.. {
        let leap = u32::from(year % 4 == 0 && year != 2100);
        let lengths = [31, 28 + leap, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        let months = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(' ');
        for (month, length) in months.zip(lengths) {
            if day < length {
                return format!("{month} {:>2}  {year}", day + 1);
            }
            day -= length;
        }
    }
    String::new()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listings_read_like_those_of_ls() {
        assert_eq!(mode_text(0o40750), "drwxr-x---");
        assert_eq!(mode_text(0o120777), "lrwxrwxrwx");
        assert_eq!(date(1_709_164_800), "Feb 29  2024");
    }
}
