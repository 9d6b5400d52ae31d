//! Where each chunk is.

use std::collections::HashMap;
use std::ops::Range;

use crate::chunker::Id;
use crate::table::Table;

const NONE: u32 = u32::MAX;

pub struct Pack {
    /// False if it may have lost rows. Its chunks are then read only for want of another copy, and are never reused.
    pub sound: bool,
    pub listings: bool,
    pub frames: Range<usize>,
}

pub struct Frame {
    pub pack: u32,
    pub offset: u64,
    pub stored: u32,
    pub size: u32,
    pub chunks: Range<usize>,
}

pub struct Chunk {
    pub id: Id,
    pub frame: u32,
    pub start: u32,
    pub size: u32,
    next_copy: u32,
}

/// Packs, frames and chunks are numbered in the order in which they were added.
#[derive(Default)]
pub struct Index {
    pub packs: Vec<Pack>,
    pub frames: Vec<Frame>,
    pub chunks: Vec<Chunk>,
    first_copy: HashMap<Id, u32>,
}

impl Index {
    /// Of two copies of a chunk, the one that was added later is preferred.
    pub fn add(&mut self, table: Table, sound: bool) {
        let (pack, first_frame) = (self.packs.len() as u32, self.frames.len());
        let mut offset = 0;
        for frame in table.frames {
            let (first_chunk, mut start) = (self.chunks.len(), 0);
            for (id, size) in frame.chunks {
                let next_copy = self.first_copy.insert(id, self.chunks.len() as u32).unwrap_or(NONE);
                self.chunks.push(Chunk { id, frame: self.frames.len() as u32, start, size, next_copy });
                start += size;
            }
            self.frames.push(Frame {
                pack,
                offset,
                stored: frame.stored,
                size: start,
                chunks: first_chunk..self.chunks.len(),
            });
            offset += u64::from(frame.stored);
        }
        self.packs.push(Pack { sound, listings: table.listings, frames: first_frame..self.frames.len() });
    }

    /// The numbers of a chunk's copies, the preferred one first.
    pub fn copies(&self, id: &Id) -> impl Iterator<Item = usize> {
        let next = |&copy: &u32| Some(self.chunks[copy as usize].next_copy).filter(|&next| next != NONE);
        std::iter::successors(self.first_copy.get(id).copied(), next).map(|copy| copy as usize)
    }

    pub fn frame_of(&self, copy: usize) -> &Frame {
        &self.frames[self.chunks[copy].frame as usize]
    }

    /// Whether a backup may rely on a chunk.
    pub fn is_safe(&self, id: &Id) -> bool {
        self.copies(id).any(|copy| self.packs[self.frame_of(copy).pack as usize].sound)
    }
}
