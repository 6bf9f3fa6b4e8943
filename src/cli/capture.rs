//! `tessera capture`: a link's frames as pcap, for Wireshark or tcpdump.

use std::fs::{self, File};
use std::io::{ErrorKind, IsTerminal, Read, Write, stdout};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use tessera_support::config::DataFolder;
use tokio::signal::unix::{SignalKind, signal};

use super::client::Who;
use super::output::{counted, note};

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// The first word of a pcap file with times in microseconds, and of one with nanoseconds.
const MAGIC_NUMBERS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    /// The link's name in the RSpec
    link: String,
    /// Where to write [default: standard output]
    #[arg(short = 'w', short_alias = 'o', long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Stop after this many frames [default: at Ctrl-C]
    #[arg(short, long, value_name = "FRAMES")]
    count: Option<NonZeroU64>,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let file = args.out.filter(|path| path.as_os_str() != "-");
    if file.is_none() && stdout().is_terminal() {
        bail!("pcap is not text: name a file with -w, or pipe it to `wireshark -k -i -`");
    }
    file.as_deref().map(check_destination).transpose()?;
    let mut http = args.who.session(data).await?.http;
    let path = ["slices", &args.slice, "links", &args.link, "capture"];
    let mut body = http.download(&path).await?;
    let out: Box<dyn Write> = match &file {
        Some(path) => Box::new(
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
        ),
        None => Box::new(stdout()),
    };
    let mut pcap = Pcap {
        out,
        partial: Vec::new(),
        frames: None,
        max_frames: args.count.map_or(u64::MAX, NonZeroU64::get),
    };
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    note(format_args!("Capturing on {}.", args.link));
    while pcap.frames != Some(pcap.max_frames) {
        let part = tokio::select! {
            part = body.frame() => part,
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        };
        let Some(part) = part
            .transpose()
            .context("the connection to the server was lost")?
        else {
            note("The server ended the capture: it is stopping, or the link is no longer yours.");
            break;
        };
        match pcap.write(&part.into_data().unwrap_or_default()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written.context("cannot write the capture")?,
        }
    }
    let frames = counted(pcap.frames.unwrap_or(0), "frame");
    note(format_args!("Captured {frames}."));
    Ok(())
}

/// Refuses to replace an ordinary file, unless it is empty or an earlier capture.
fn check_destination(path: &Path) -> Result<()> {
    if !fs::metadata(path).is_ok_and(|it| it.is_file() && it.len() > 0) {
        return Ok(());
    }
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(4).read_to_end(&mut start))
        .with_context(|| format!("cannot read {}", path.display()))?;
    let is_start = |magic: &u32| start == magic.to_le_bytes() || start == magic.to_be_bytes();
    ensure!(
        MAGIC_NUMBERS.iter().any(is_start),
        "{} exists and is not a pcap file: choose another name, or delete it first",
        path.display()
    );
    Ok(())
}

/// Writes whole records only, so that the file is valid whenever the capture ends.
struct Pcap<W> {
    out: W,
    partial: Vec<u8>,
    /// `None` until the file's header is written.
    frames: Option<u64>,
    max_frames: u64,
}

impl<W: Write> Pcap<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.partial.extend(bytes);
        let mut complete = 0;
        while let Some(length) = self.next_length(&self.partial[complete..]) {
            complete += length;
            self.frames = Some(self.frames.map_or(0, |frames| frames + 1));
        }
        self.out
            .write_all(self.partial.drain(..complete).as_slice())?;
        self.out.flush()
    }

    /// The length of the header or the record that `bytes` start with, if it is whole and wanted.
    fn next_length(&self, bytes: &[u8]) -> Option<usize> {
        let length = match self.frames {
            None => FILE_HEADER,
            Some(frames) if frames == self.max_frames => return None,
            Some(_) => RECORD_HEADER + u32::from_le_bytes(*bytes.get(8..)?.first_chunk()?) as usize,
        };
        (length <= bytes.len()).then_some(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_records_are_written_however_the_stream_is_cut() {
        let record = [&[0; 8][..], &[3, 0, 0, 0, 3, 0, 0, 0], b"abc"].concat();
        let stream = [&[9; FILE_HEADER][..], &record, &record, &record].concat();
        for size in 1..=stream.len() {
            let mut pcap = Pcap {
                out: Vec::new(),
                partial: Vec::new(),
                frames: None,
                max_frames: 2,
            };
            for part in stream.chunks(size) {
                pcap.write(part).unwrap();
                assert!([0, 24, 43, 62].contains(&pcap.out.len()));
            }
            assert_eq!(pcap.out, stream[..62]);
        }
    }
}
