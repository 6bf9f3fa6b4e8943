//! A call about pools has an invalid argument.

#[derive(Debug, thiserror::Error)]
pub enum PoolInput {
    #[error("ask for 1 to {0} VMs of each pool")]
    Count(u32),
    #[error("`lifetime` must be a whole number of hours from 1 to {0}")]
    Lifetime(u32),
    #[error("a disk must be a whole number of gigabytes from 1 to {0}")]
    DiskSize(u32),
    #[error("{0:?} is not a tag's key: use 1 to 50 letters, digits, '_', '.' and '-'")]
    TagKey(String),
    #[error("the value of the tag {0:?} is over 255 characters: shorten it")]
    TagValue(String),
    #[error("a VM can have {0} tags")]
    TagCount(usize),
    #[error("{0:?} is not a snapshot's name: use 1 to 50 letters, digits, '_', '.' and '-'")]
    SnapshotName(String),
    #[error("a request's id must be 1 to 128 printable characters")]
    OrderId,
    #[error("the pool {pool:?} cannot be made: {reason}")]
    Recipe { pool: String, reason: String },
    #[error(
        "`to` must not be before `from`, nor `from` after today, nor the two over {0} days apart"
    )]
    DateRange(i64),
}
