//! Decides who owns an imported file, and which extended attributes it keeps.

use rustix::fs::FileType;

use crate::tree::Attributes;

const NOBODY: u32 = 65_534;
const CAPABILITY: &[u8] = b"security.capability";

#[derive(Clone, Copy)]
pub enum Owners {
    /// Every id is shifted by this offset, which is therefore the id of root.
    Shifted(u32),
    /// The importing user owns every file, because a node has only one id.
    Flattened,
}

impl Owners {
    pub(super) fn adjust(self, file: &mut Attributes) {
        // Overlayfs's own attributes are dropped, or an archive could control the overlay mounts
        // that use it.
        file.extended.retain_mut(|(name, value)| match self {
            Self::Shifted(root) if name == CAPABILITY => scope_capabilities(value, root),
            _ => name.starts_with(b"user.") && !name.starts_with(b"user.overlay."),
        });
        match self {
            Self::Shifted(root) => {
                let shift = |id: u32| root.saturating_add(id.min(NOBODY));
                file.owner = file.owner.map(|(user, group)| (shift(user), shift(group)));
            }
            Self::Flattened => {
                // A later layer must be able to write in any folder.
                let is_folder = FileType::from_raw_mode(file.mode).is_dir();
                file.mode |= if is_folder { 0o700 } else { 0o400 };
                file.owner = None;
            }
        }
    }
}

/// Rewrites file capabilities as revision 3, so that they apply only in a user namespace whose root
/// is the id `root`. Returns false if their revision is unknown.
fn scope_capabilities(value: &mut Vec<u8>, root: u32) -> bool {
    let [_, _, _, revision @ (2 | 3), ..] = value.as_mut_slice() else {
        return false;
    };
    *revision = 3;
    value.resize(20, 0);
    value.extend(root.to_le_bytes());
    true
}
