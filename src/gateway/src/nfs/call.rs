//! One RPC call, as a procedure sees it: its arguments, its caller and its result.

use nfs3_types::rpc::{accept_stat_data, auth_flavor};
use nfs3_types::xdr_codec::{Pack, Unpack};

use super::Server;
use super::error::CallError;
use super::files::File;

pub struct Call<'a> {
    pub server: &'a Server,
    pub arguments: Arguments<'a>,
    /// The user and group that the client says it acts for. They own the files that it creates.
    pub caller: (u32, u32),
    /// Whether the call has shown a volume's key, or a handle signed with it.
    pub is_authenticated: bool,
}

/// The unread part of a message.
pub struct Arguments<'a>(pub &'a [u8]);

/// A procedure's packed result.
pub type CallResult = Result<Vec<u8>, CallError>;

pub fn packed(value: &impl Pack) -> CallResult {
    let mut bytes = Vec::with_capacity(value.packed_size());
    let written = value.pack(&mut bytes);
    written.map_err(|_| CallError::Call(accept_stat_data::SYSTEM_ERR))?;
    Ok(bytes)
}

impl<'a> Call<'a> {
    /// The file whose handle is the next argument.
    pub fn file(&mut self) -> Result<File<'a>, CallError> {
        let file = File::by_handle(self.server, self.arguments.bytes()?)?;
        self.is_authenticated = true;
        Ok(file)
    }
}

impl<'a> Arguments<'a> {
    /// Only for types of a fixed size: the crate allocates whatever length a message claims.
    pub fn next<T: Unpack>(&mut self) -> Result<T, CallError> {
        let (value, _) = T::unpack(&mut self.0).map_err(|_| CallError::garbage_arguments())?;
        Ok(value)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], CallError> {
        let length = self.next::<u32>()? as usize;
        let (bytes, rest) = self
            .0
            .split_at_checked(length)
            .ok_or_else(CallError::garbage_arguments)?;
        let padding = length.next_multiple_of(4) - length;
        self.0 = rest
            .get(padding..)
            .ok_or_else(CallError::garbage_arguments)?;
        Ok(bytes)
    }

    pub fn words<const N: usize>(&mut self) -> Result<[u32; N], CallError> {
        let mut words = [0; N];
        for word in &mut words {
            *word = self.next()?;
        }
        Ok(words)
    }

    /// Reads the credential and its verifier. A client without `AUTH_UNIX` counts as a node's root.
    pub fn caller(&mut self) -> Result<(u32, u32), CallError> {
        let (flavor, mut credential) = (self.next::<u32>()?, Arguments(self.bytes()?));
        let _verifier = (self.next::<u32>()?, self.bytes()?);
        if flavor != auth_flavor::AUTH_UNIX as u32 {
            return Ok((0, 0));
        }
        let _stamp_and_host = (credential.next::<u32>()?, credential.bytes()?);
        Ok(credential.words()?.into())
    }
}
