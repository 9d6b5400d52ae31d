//! Turns bytes into pieces, and stores the chunks that are new.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Mutex;

use rayon::prelude::*;

use crate::chunker::{CONTENT, Id, LISTING};
use crate::disk;
use crate::error::{Error, Result};
use crate::node::Piece;
use crate::packer::Packer;
use crate::repository::{Repository, lock};

/// How much of a file is read at a time. Its chunks are hashed and compressed side by side.
const WINDOW_BYTES: usize = 3 * CONTENT.2;

thread_local! {
    /// A thread that waits for its chunks may take up another file meanwhile. That one is not shared out in turn, which
    /// bounds the windows in memory.
    static SHARING: Cell<bool> = const { Cell::new(false) };
}

/// Why one file could not be saved: something of its own, or something that ends the backup.
pub enum Failure {
    Own(io::Error),
    Whole(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Own(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Whole(error)
    }
}

pub type Attempt<T> = std::result::Result<T, Failure>;

pub struct Saver<'a> {
    repository: &'a Repository,
    content: Packer<'a>,
    listings: Packer<'a>,
    added: Mutex<HashSet<Id>>,
}

impl<'a> Saver<'a> {
    pub fn new(repository: &'a Repository) -> Self {
        Self {
            repository,
            content: Packer::new(repository, false),
            listings: Packer::new(repository, true),
            added: Mutex::default(),
        }
    }

    pub fn finish(&self) -> Result<()> {
        let (content, listings) = rayon::join(|| self.content.finish(), || self.listings.finish());
        content.and(listings)
    }

    fn save(&self, packer: &Packer, chunk: &[u8]) -> Result<Piece> {
        let id = self.repository.chunker.id(chunk);
        if !self.repository.index.is_safe(&id) && lock(&self.added).insert(id) {
            packer.add(id, chunk)?;
        }
        Ok(Piece { size: chunk.len() as u64, chunk: Some(id) })
    }

    /// A chunk of content that is already cut.
    pub fn chunk(&self, bytes: &[u8]) -> Result<Piece> {
        self.save(&self.content, bytes)
    }

    pub fn listing(&self, bytes: &[u8]) -> Result<Vec<Piece>> {
        self.repository
            .chunker
            .cut(bytes, &LISTING, true)
            .iter()
            .map(|chunk| self.save(&self.listings, chunk))
            .collect()
    }

    /// Saves all that `fill` gives. It adds bytes to a buffer, up to about a length, and says whether they were the last.
    fn stream(
        &self,
        expected: u64,
        pieces: &mut Vec<Piece>,
        mut fill: impl FnMut(&mut Vec<u8>, usize) -> Attempt<bool>,
    ) -> Attempt<u64> {
        let mut window = Vec::with_capacity(expected.saturating_add(1).min(WINDOW_BYTES as u64) as usize);
        let mut total = 0;
        loop {
            self.repository.host.check_running()?;
            let last = fill(&mut window, WINDOW_BYTES)?;
            let chunks = self.repository.chunker.cut(&window, &CONTENT, last);
            let save = |chunk: &&[u8]| self.save(&self.content, chunk);
            let saved: Result<Vec<Piece>> = if chunks.len() < 2 || SHARING.replace(true) {
                chunks.iter().map(save).collect()
            } else {
                let saved = chunks.par_iter().map(save).collect();
                SHARING.set(false);
                saved
            };
            pieces.extend(saved?);
            let used: usize = chunks.iter().map(|chunk| chunk.len()).sum();
            self.repository.progress.advance(used as u64);
            total += used as u64;
            if last {
                return Ok(total);
            }
            window.drain(..used);
        }
    }

    pub fn input(&self) -> Attempt<Vec<Piece>> {
        let mut pieces = Vec::new();
        self.stream(0, &mut pieces, |window, length| {
            while window.len() < length {
                let bytes = self.repository.host.input()?;
                if bytes.is_empty() {
                    return Ok(true);
                }
                window.extend(bytes);
            }
            Ok(false)
        })?;
        Ok(pieces)
    }

    /// Saves up to `limit` bytes from the file's position, and gives how many there were.
    fn run(&self, file: &File, limit: u64, expected: u64, pieces: &mut Vec<Piece>) -> Attempt<u64> {
        let mut rest = file.take(limit);
        self.stream(expected.min(limit), pieces, |window, length| {
            (&mut rest).take((length - window.len()) as u64).read_to_end(window)?;
            Ok(window.len() < length)
        })
    }

    /// A file as far as its size at the start, so that one which grows quickly still ends. A size of zero is not
    /// believed, since some file systems give it to files that they make up as they are read.
    pub fn file(&self, mut file: &File, info: &Metadata) -> Attempt<Vec<Piece>> {
        let (size, mut pieces) = (info.len(), Vec::new());
        if !disk::may_have_holes(info) {
            self.run(file, if size == 0 { WINDOW_BYTES as u64 } else { size }, size, &mut pieces)?;
            return Ok(pieces);
        }
        let mut offset = 0;
        while offset < size {
            let data = disk::next_data(file, offset).unwrap_or(size..size);
            let (start, end) = (data.start.clamp(offset, size), data.end.min(size));
            if start > offset {
                pieces.push(Piece { size: start - offset, chunk: None });
                self.repository.progress.advance(start - offset);
            }
            file.seek(SeekFrom::Start(start))?;
            offset = start + self.run(file, end.saturating_sub(start), size, &mut pieces)?;
            if offset != end || start == end {
                break;
            }
        }
        Ok(pieces)
    }
}
