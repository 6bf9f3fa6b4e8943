//! Decompression. The format is detected from a stream's first bytes, because file names and media
//! types are often wrong.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

const BUFFER: usize = 128 << 10;
/// The xz decoder's memory limit, which is four times what `xz -9` needs. The zstd decoder has its
/// own limit, of 128 MiB.
const MAX_XZ_KIB: u32 = 260 << 10;

pub fn decompress<'a>(mut stream: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    stream.by_ref().take(6).read_to_end(&mut start)?;
    let stream = BufReader::with_capacity(BUFFER, Cursor::new(start.clone()).chain(stream));
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(stream)),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => Box::new(lzma_rust2::XzReader::new_mem_limit(
            stream, true, MAX_XZ_KIB,
        )),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
            stream,
            frame: FrameDecoder::new(),
        }),
        _ => Box::new(stream),
    })
}

/// Decodes every frame of a zstd stream. The `ruzstd` crate's own reader stops after the first.
struct Zstd<R> {
    stream: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    /// Checks the last frame's checksum and starts the next frame. Returns false at the stream's
    /// end.
    fn next_frame(&mut self) -> io::Result<bool> {
        let stated = self.frame.get_checksum_from_data();
        if stated.is_some() && stated != self.frame.get_calculated_checksum() {
            return Err(io::Error::other("a zstd checksum is wrong"));
        }
        if self.stream.fill_buf()?.is_empty() {
            return Ok(false);
        }
        match self.frame.reset(&mut self.stream) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                io::copy(&mut (&mut self.stream).take(length.into()), &mut io::sink())?;
            }
            begun => begun.map_err(io::Error::other)?,
        }
        Ok(true)
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one = BlockDecodingStrategy::UptoBlocks(1);
                let decoded = self.frame.decode_blocks(&mut self.stream, one);
                decoded.map_err(io::Error::other)?;
            } else if !self.next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
    }
}
