//! Controls the fabric's relay, and starts it when the first delay line needs it.
//!
//! Each line is recorded in the alias of its source device. So the record is deleted with the
//! device, and a new relay's lines can be read from the fabric. A relay is alive for as long as its
//! socket accepts connections.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use tracing::warn;

use super::Fabric;
use crate::relay::{Connection, DelayLine};

pub const SOCKET: &str = "relay";
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// A relay that keeps ending is started no more often than this.
const RESTART_DELAY: Duration = Duration::from_millis(200);

pub struct RelayClient {
    this: Weak<Self>,
    folder: File,
    fabric: Arc<Fabric>,
    start: StartRelay,
    connection: Mutex<Option<Connection>>,
}

/// Starts a relay in the fabric, given the socket that it is to listen on.
type StartRelay = Box<dyn Fn(OwnedFd) -> io::Result<()> + Send + Sync>;

impl RelayClient {
    /// Connects to the relay that an earlier server left, or starts one if there are lines without
    /// one.
    pub fn adopt(folder: &Path, fabric: Arc<Fabric>, start: StartRelay) -> io::Result<Arc<Self>> {
        let folder = File::open(folder)?;
        let relay = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            folder,
            fabric,
            start,
            connection: Mutex::new(None),
        });
        relay.resume(&mut relay.connection.lock())?;
        Ok(relay)
    }

    /// Starts, changes or ends the line from a device.
    pub fn set(&self, from: u32, line: Option<DelayLine>) -> io::Result<()> {
        let mut connection = self.connection.lock();
        if connection.is_none() && line.is_none() {
            return self.fabric.set_alias(from, "");
        }
        if (connection.as_ref())
            .is_some_and(|relay| self.record_and_send(relay, from, line).is_ok())
        {
            return Ok(());
        }
        let relay = self.connect(&mut connection, self.recorded_lines()?)?;
        self.record_and_send(relay, from, line)
    }

    /// A line that the relay would not understand is not recorded, so the old one stays in force.
    fn record_and_send(
        &self,
        relay: &Connection,
        from: u32,
        line: Option<DelayLine>,
    ) -> io::Result<()> {
        let request = relay.encode(from, line)?;
        let alias = line.as_ref().map(serde_json::to_string).transpose()?;
        self.fabric.set_alias(from, &alias.unwrap_or_default())?;
        relay.send(&request)
    }

    /// Connects again if there is any line.
    fn resume(&self, connection: &mut Option<Connection>) -> io::Result<()> {
        disconnect(connection);
        let lines = self.recorded_lines()?;
        if lines.is_empty() {
            return Ok(());
        }
        self.connect(connection, lines).map(drop)
    }

    /// Replaces the connection, and sends the relay these lines.
    fn connect<'a>(
        &self,
        connection: &'a mut Option<Connection>,
        lines: Vec<(u32, DelayLine)>,
    ) -> io::Result<&'a Connection> {
        disconnect(connection);
        let stream = self.connect_or_start()?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let relay = Connection::open(stream)?;
        for (from, line) in lines {
            // A device may have been deleted since it was listed.
            if let Err(error) = relay.send(&relay.encode(from, Some(line))?)
                && self.fabric.device_by_index(from)?.is_some()
            {
                return Err(error);
            }
        }
        self.watch(relay.stream.try_clone()?)?;
        Ok(connection.insert(relay))
    }

    fn recorded_lines(&self) -> io::Result<Vec<(u32, DelayLine)>> {
        let devices = self.fabric.all()?.into_iter();
        let lines =
            devices.filter_map(|it| Some((it.index, serde_json::from_str(&it.alias).ok()?)));
        Ok(lines.collect())
    }

    fn connect_or_start(&self) -> io::Result<UnixStream> {
        let path = format!("/proc/self/fd/{}/{SOCKET}", self.folder.as_raw_fd());
        match UnixStream::connect(&path).map_err(|error| (error.kind(), error)) {
            Err((ErrorKind::NotFound | ErrorKind::ConnectionRefused, _)) => {
                fs::remove_file(&path).ok();
                (self.start)(UnixListener::bind(&path)?.into())?;
                UnixStream::connect(&path)
            }
            reached => reached.map_err(|(_, error)| error),
        }
    }

    /// Starts another relay when this connection ends, unless it has been replaced by then.
    fn watch(&self, connection: UnixStream) -> io::Result<()> {
        let this = self.this.clone();
        let watch = move || {
            has_ended(&connection, None);
            loop {
                thread::sleep(RESTART_DELAY);
                match this.upgrade().map(|relay| relay.restart()) {
                    Some(Err(error)) => warn!(%error, "cannot start the relay again yet"),
                    Some(Ok(())) | None => return,
                }
                thread::sleep(RESTART_DELAY * 20);
            }
        };
        thread::Builder::new().spawn(watch).map(drop)
    }

    fn restart(&self) -> io::Result<()> {
        let mut connection = self.connection.lock();
        let is_lost = |relay: &Connection| has_ended(&relay.stream, Some(&Default::default()));
        if connection.as_ref().is_none_or(is_lost) {
            self.resume(&mut connection)?;
        }
        Ok(())
    }
}

impl Drop for RelayClient {
    fn drop(&mut self) {
        disconnect(self.connection.get_mut());
    }
}

/// Shuts the socket down, because the watcher holds a copy and a relay serves one controller at a
/// time.
fn disconnect(connection: &mut Option<Connection>) {
    if let Some(connection) = connection.take() {
        connection.stream.shutdown(std::net::Shutdown::Both).ok();
    }
}

fn has_ended(connection: &UnixStream, timeout: Option<&rustix::event::Timespec>) -> bool {
    let mut hung_up = [PollFd::new(connection, PollFlags::empty())];
    retry_on_intr(|| poll(&mut hung_up, timeout)) == Ok(1)
}
