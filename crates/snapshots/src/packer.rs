//! Gathers chunks into frames, and frames into packs.

use std::cell::RefCell;
use std::mem::take;
use std::sync::Mutex;

use zstd::bulk::Compressor;

use crate::chunker::{CONTENT, Id};
use crate::error::Result;
use crate::repository::{Repository, lock};
use crate::table::{Frame, Table};

/// Small chunks share a frame until it has this many bytes.
const FRAME_BYTES: usize = 1 << 20;
const LEVEL: i32 = 3;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(LEVEL).ok());
}

/// `None` if the bytes do not shrink.
fn compressed(bytes: &[u8]) -> Option<Vec<u8>> {
    COMPRESSOR
        .with_borrow_mut(|compressor| compressor.as_mut()?.compress(bytes).ok())
        .filter(|less| less.len() < bytes.len())
}

#[derive(Default)]
struct OpenFrame {
    bytes: Vec<u8>,
    chunks: Vec<(Id, u32)>,
}

#[derive(Default)]
struct OpenPack {
    bytes: Vec<u8>,
    frames: Vec<Frame>,
    table_bytes: usize,
}

/// Makes packs of one kind. It must be made on one of the threads that use it.
pub struct Packer<'a> {
    repository: &'a Repository,
    listings: bool,
    /// One for each thread. A thread works through neighbouring files, which compress well together.
    frames: Vec<Mutex<OpenFrame>>,
    pack: Mutex<OpenPack>,
}

impl<'a> Packer<'a> {
    pub fn new(repository: &'a Repository, listings: bool) -> Self {
        let frames = (0..rayon::current_num_threads()).map(|_| Mutex::default()).collect();
        Self { repository, listings, frames, pack: Mutex::default() }
    }

    pub fn add(&self, id: Id, chunk: &[u8]) -> Result<()> {
        let entry = (id, chunk.len() as u32);
        if chunk.len() > CONTENT.0 {
            return self.add_frame(chunk, vec![entry]);
        }
        let mut frame = lock(&self.frames[rayon::current_thread_index().unwrap_or(0)]);
        frame.bytes.extend_from_slice(chunk);
        frame.chunks.push(entry);
        // Its chunks' ids count too, so that the table of a frame of tiny files stays small.
        if frame.bytes.len() + 16 * frame.chunks.len() >= FRAME_BYTES { self.close_frame(&mut frame) } else { Ok(()) }
    }

    pub fn finish(&self) -> Result<()> {
        self.frames.iter().try_for_each(|frame| self.close_frame(&mut lock(frame)))?;
        self.close_pack(&mut lock(&self.pack))
    }

    fn close_frame(&self, frame: &mut OpenFrame) -> Result<()> {
        if !frame.chunks.is_empty() {
            self.add_frame(&frame.bytes, take(&mut frame.chunks))?;
            frame.bytes.clear();
        }
        Ok(())
    }

    fn add_frame(&self, bytes: &[u8], chunks: Vec<(Id, u32)>) -> Result<()> {
        let less = compressed(bytes);
        let stored = less.as_deref().unwrap_or(bytes);
        let frame = Frame { stored: stored.len() as u32, chunks };
        // The lock is kept while the host takes a full pack, so that slow stores hold the other threads back too.
        let mut pack = lock(&self.pack);
        if pack.bytes.len() + pack.table_bytes + stored.len() + frame.table_bytes() > self.repository.pack_bytes {
            self.close_pack(&mut pack)?;
        }
        if pack.bytes.is_empty() {
            pack.bytes.reserve(self.repository.pack_bytes + 64);
        }
        pack.bytes.extend_from_slice(stored);
        pack.table_bytes += frame.table_bytes();
        pack.frames.push(frame);
        Ok(())
    }

    fn close_pack(&self, pack: &mut OpenPack) -> Result<()> {
        let OpenPack { mut bytes, frames, .. } = take(pack);
        if frames.is_empty() {
            return Ok(());
        }
        Table { listings: self.listings, frames }.append_to(&mut bytes);
        self.repository.host.store(bytes)
    }
}
