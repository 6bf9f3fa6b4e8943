//! Messages between the server and its helpers: JSON, with descriptors attached.
//!
//! Both ends are always the same build. The keeper alone outlives the server, and it is never
//! spoken to after its start, so there is no version to agree on.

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

use super::error::{Context, Result};
use crate::DriverError;

const MAX_MESSAGE: usize = 16 * 1024;
const MAX_DESCRIPTORS: usize = 8;
const ANSWER_WITHIN: Duration = Duration::from_secs(60);

pub struct Channel(OwnedFd);

#[derive(Serialize, Deserialize)]
enum Answer {
    Done,
    Failed { action: String, cause: String },
    Unsupported(String),
}

impl Channel {
    /// The server's end, whose waits are bounded, and the helper's.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (kind, flags) = (net::SocketType::SEQPACKET, net::SocketFlags::CLOEXEC);
        let (ours, theirs) = net::socketpair(AddressFamily::UNIX, kind, flags, None)?;
        set_socket_timeout(&ours, Timeout::Recv, Some(ANSWER_WITHIN))?;
        set_socket_timeout(&ours, Timeout::Send, Some(ANSWER_WITHIN))?;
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

    /// `None` once the other end is closed.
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

    /// Tells the server how a task went. If the server is gone, there is no one else to tell.
    pub fn answer(&self, outcome: Result<Vec<OwnedFd>>) {
        let (answer, descriptors) = match outcome {
            Ok(descriptors) => (Answer::Done, descriptors),
            Err(DriverError::System { action, source }) => (
                Answer::Failed {
                    action,
                    cause: source.to_string(),
                },
                Vec::new(),
            ),
            Err(why) => (Answer::Unsupported(why.to_string()), Vec::new()),
        };
        self.send(
            &answer,
            &descriptors.iter().map(AsFd::as_fd).collect::<Vec<_>>(),
        )
        .ok();
    }

    /// The descriptors that a helper answers with.
    pub fn answered<const N: usize>(&self) -> Result<[OwnedFd; N]> {
        let descriptors = self
            .answered_or_closed()?
            .and_then(|all| all.try_into().ok());
        let ended = || io::Error::other("it ended without an answer");
        descriptors
            .ok_or_else(ended)
            .doing("hear from a helper process")
    }

    pub fn answered_or_closed(&self) -> Result<Option<Vec<OwnedFd>>> {
        let received = match self.receive() {
            // It ended with a message unread, which the kernel reports ahead of its last words.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => self.receive(),
            received => received,
        };
        match received.doing("hear from a helper process")? {
            None => Ok(None),
            Some((Answer::Done, descriptors)) => Ok(Some(descriptors)),
            Some((Answer::Failed { action, cause }, _)) => {
                Err(io::Error::other(cause)).doing(action)
            }
            Some((Answer::Unsupported(why), _)) => Err(DriverError::Unsupported(why)),
        }
    }

    /// Lets a new process live. Sent once it is on record, so that none is ever lost.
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
        assert_format::<Vec<Answer>>(json!([
            "Done",
            {"Failed": {"action": "mount", "cause": "no room"}},
            {"Unsupported": "why"},
        ]));
    }

    #[test]
    fn descriptors_failures_and_a_helpers_end_all_arrive() {
        let (server, helper) = Channel::pair().unwrap();
        let helper = Channel::from(helper);
        helper.answer(Ok(vec![tempfile::tempfile().unwrap().into()]));
        helper.answer(Err(io::Error::other("no room")).doing("mount /usr"));
        assert!(!server.is_closed());
        server.release().unwrap();
        drop(helper);
        server.answered::<1>().unwrap();
        assert_eq!(
            server.answered::<0>().unwrap_err().to_string(),
            "cannot mount /usr: no room"
        );
        assert!(server.answered_or_closed().unwrap().is_none());
    }
}
