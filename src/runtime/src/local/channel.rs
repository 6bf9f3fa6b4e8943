//! Messages between the server and its helpers: JSON, with descriptors attached.
//!
//! Both ends are always the same build. Only the namespace holder outlives the server, and it gets
//! no message after its start, so there is no version to agree on.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags,
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::DriverError;
use crate::error::{Context, Result};

const MAX_MESSAGE: usize = 16 * 1024;
const MAX_DESCRIPTORS: usize = 8;
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Channel(OwnedFd);

#[derive(Serialize, Deserialize)]
enum Reply {
    Done,
    Failed { action: String, cause: String },
    Unsupported(String),
}

impl Channel {
    /// Returns the server's end, which has timeouts, and the helper's end.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (kind, flags) = (net::SocketType::SEQPACKET, net::SocketFlags::CLOEXEC);
        let (ours, theirs) = net::socketpair(AddressFamily::UNIX, kind, flags, None)?;
        set_socket_timeout(&ours, Timeout::Recv, Some(REPLY_TIMEOUT))?;
        set_socket_timeout(&ours, Timeout::Send, Some(REPLY_TIMEOUT))?;
        Ok((Self(ours), theirs))
    }

    pub fn send(&self, message: &impl Serialize, descriptors: &[BorrowedFd]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if !attached.push(SendAncillaryMessage::ScmRights(descriptors)) {
            return Err(io::Error::other("too many descriptors for one message"));
        }
        let parts = [IoSlice::new(&bytes)];
        retry_on_intr(|| net::sendmsg(&self.0, &parts, &mut attached, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Returns `None` once the other end is closed.
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let mut bytes = [0; MAX_MESSAGE];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let parts = &mut [IoSliceMut::new(&mut bytes)];
            net::recvmsg(&self.0, parts, &mut attached, RecvFlags::CMSG_CLOEXEC)
        })?;
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(rustix::io::Errno::MFILE.into());
        }
        let mut descriptors = Vec::new();
        for message in attached.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                descriptors.extend(rights);
            }
        }
        match bytes.get(..received.bytes) {
            None | Some([]) => Ok(None),
            Some(bytes) => Ok(Some((serde_json::from_slice(bytes)?, descriptors))),
        }
    }

    /// Sends the server the outcome of a request. A failure to send is ignored, as the server is
    /// gone.
    pub fn reply(&self, outcome: Result<Vec<OwnedFd>>) {
        let (reply, descriptors) = match outcome {
            Ok(descriptors) => (Reply::Done, descriptors),
            Err(DriverError::System { action, source }) => (
                Reply::Failed {
                    action,
                    cause: source.to_string(),
                },
                Vec::new(),
            ),
            Err(why) => (Reply::Unsupported(why.to_string()), Vec::new()),
        };
        self.send(
            &reply,
            &descriptors.iter().map(AsFd::as_fd).collect::<Vec<_>>(),
        )
        .ok();
    }

    /// Waits for a helper's reply, and returns its descriptors.
    pub fn await_reply<const N: usize>(&self) -> Result<[OwnedFd; N]> {
        let descriptors = self
            .await_reply_or_close()?
            .and_then(|all| all.try_into().ok());
        let ended = || io::Error::other("it ended without an answer");
        descriptors
            .ok_or_else(ended)
            .doing("hear from a helper process")
    }

    pub fn await_reply_or_close(&self) -> Result<Option<Vec<OwnedFd>>> {
        let received = match self.receive() {
            // A helper that exits with a message unread causes this error ahead of its last reply.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => self.receive(),
            received => received,
        };
        match received.doing("hear from a helper process")? {
            None => Ok(None),
            Some((Reply::Done, descriptors)) => Ok(Some(descriptors)),
            Some((Reply::Failed { action, cause }, _)) => {
                Err(io::Error::other(cause)).doing(action)
            }
            Some((Reply::Unsupported(why), _)) => Err(DriverError::Unsupported(why)),
        }
    }

    /// Lets a new process continue. It is sent once the process is recorded, so that none is ever
    /// leaked.
    pub fn release(&self) -> Result<()> {
        self.send(&(), &[]).doing("release a new process")
    }

    /// Waits for [`Self::release`]. False if the server died first.
    pub fn released(&self) -> bool {
        matches!(self.receive::<()>(), Ok(Some(_)))
    }

    pub fn is_closed(&self) -> bool {
        let mut hung_up = [PollFd::new(&self.0, PollFlags::empty())];
        poll(&mut hung_up, Some(&Timespec::default())) == Ok(1)
    }
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;

    #[test]
    fn replies_keep_their_names() {
        assert_format::<Vec<Reply>>(json!([
            "Done",
            {"Failed": {"action": "mount", "cause": "no room"}},
            {"Unsupported": "why"},
        ]));
    }

    #[test]
    fn descriptors_failures_and_a_helpers_end_all_arrive() {
        let (server, helper) = Channel::pair().unwrap();
        let helper = Channel::from(helper);
        helper.reply(Ok(vec![tempfile::tempfile().unwrap().into()]));
        helper.reply(Err(io::Error::other("no room")).doing("mount /usr"));
        assert!(!server.is_closed());
        server.release().unwrap();
        drop(helper);
        server.await_reply::<1>().unwrap();
        assert_eq!(
            server.await_reply::<0>().unwrap_err().to_string(),
            "cannot mount /usr: no room"
        );
        assert!(server.await_reply_or_close().unwrap().is_none());
    }
}
