//! A pack is its frames, then the table of them, then the table's size in four little-endian bytes.

use crate::chunker::{CONTENT, Id};
use crate::codec::{Format, Reader, put_number};
use crate::error::{Result, malformed};

const TABLE: Format = Format { header: *b"TSct\x01", label: "table of chunks" };
/// Before compression, and so also after.
pub const MAX_FRAME_BYTES: usize = CONTENT.2;

/// Chunks that lie end to end. They are one zstd frame if `stored` is less than their sum, and are otherwise as they are.
pub struct Frame {
    pub stored: u32,
    pub chunks: Vec<(Id, u32)>,
}

pub struct Table {
    /// Whether the chunks are of listings, and not of files.
    pub listings: bool,
    pub frames: Vec<Frame>,
}

impl Frame {
    pub fn size(&self) -> u64 {
        self.chunks.iter().map(|&(_, size)| u64::from(size)).sum()
    }

    /// At least what it takes in a table.
    pub fn table_bytes(&self) -> usize {
        8 + 20 * self.chunks.len()
    }
}

impl Table {
    pub fn append_to(&self, pack: &mut Vec<u8>) {
        let start = pack.len();
        pack.extend(TABLE.header);
        put_number(pack, self.listings.into());
        put_number(pack, self.frames.len() as u64);
        for frame in &self.frames {
            put_number(pack, frame.stored.into());
            put_number(pack, frame.chunks.len() as u64);
            for (id, size) in &frame.chunks {
                pack.extend(id);
                put_number(pack, (*size).into());
            }
        }
        pack.extend(((pack.len() - start) as u32).to_le_bytes());
    }

    /// `bytes` are the table of a pack of `pack_bytes`, without the size that follows it.
    pub fn read(bytes: &[u8], pack_bytes: u64) -> Result<Self> {
        let mut reader = Reader::after_header(bytes, &TABLE)?;
        let listings = reader.number(1)? == 1;
        let frames = reader.list(|reader| {
            let stored = reader.number(MAX_FRAME_BYTES as u64)? as u32;
            let frame = Frame {
                stored,
                chunks: reader.list(|each| Ok((each.fixed()?, each.number(MAX_FRAME_BYTES as u64)? as u32)))?,
            };
            if frame.size() > MAX_FRAME_BYTES as u64 {
                return malformed(format!("a frame has {} bytes, and the limit is {MAX_FRAME_BYTES}", frame.size()));
            }
            if stored == 0 || u64::from(stored) > frame.size() {
                malformed("a frame's sizes disagree")
            } else {
                Ok(frame)
            }
        })?;
        reader.end()?;
        let stored: u64 = frames.iter().map(|frame| u64::from(frame.stored)).sum();
        if stored + bytes.len() as u64 + 4 == pack_bytes {
            Ok(Self { listings, frames })
        } else {
            malformed("a table does not fit its pack")
        }
    }
}
