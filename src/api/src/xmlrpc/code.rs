//! ProtoGENI's result codes, which the GENI API adopted and extended. Each API has its own mapping
//! from errors to these codes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    BadArgs = 1,
    Error = 2,
    Forbidden = 3,
    BadVersion = 4,
    ServerError = 5,
    TooBig = 6,
    Refused = 7,
    SearchFailed = 12,
    Unsupported = 13,
    Busy = 14,
    Expired = 15,
    AlreadyExists = 17,
    OutOfRange = 19,
    InsufficientNodes = 26,
    InsufficientMemory = 27,
}
