//! Reading chunks, and what every operation shares.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use crate::chunker::Chunker;
use crate::error::{Error, Result, malformed};
use crate::index::Index;
use crate::node::{Listing, Node, Piece};

/// Opened frames that are kept, since a frame's chunks are mostly read one after another.
const CACHE_BYTES: usize = 48 << 20;
const CACHE_FRAMES: usize = 1024;
/// Enough for the deepest tree that is allowed.
pub const STACK_BYTES: usize = 64 << 20;
const MAX_THREADS: usize = 16;

/// Whoever keeps the packs. Its calls may block, and give `Error::Stopped` once it has given the operation up.
pub trait Host: Send + Sync {
    /// Bytes of a pack, or `Error::Lost`.
    fn fetch(&self, pack: u32, offset: u64, length: u32) -> Result<Vec<u8>>;
    /// Takes a new pack.
    fn store(&self, pack: Vec<u8>) -> Result<()>;
    /// The next bytes of a command's output, or none at its end.
    fn input(&self) -> Result<Vec<u8>>;
    fn check_running(&self) -> Result<()>;
}

/// Bytes of files.
#[derive(Default)]
pub struct Progress {
    pub done: AtomicU64,
    /// Zero while it is unknown.
    pub total: AtomicU64,
}

impl Progress {
    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }
}

type Opened = Arc<OnceLock<Result<Vec<u8>>>>;

pub struct Repository {
    pub index: Index,
    pub host: Arc<dyn Host>,
    pub progress: Progress,
    pub(crate) chunker: Chunker,
    pub(crate) pack_bytes: usize,
    threads: usize,
    /// The most recently used is last.
    cache: Mutex<VecDeque<(usize, Opened)>>,
}

/// A panic on another thread ends the whole operation anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Lets the host's thread, on which every other one waits, have a core first. Only Linux has a priority for each thread.
fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}

impl Repository {
    pub fn new(host: Arc<dyn Host>, id_key: [u8; 32], table_key: &[u8; 32], pack_bytes: usize, threads: usize) -> Self {
        let (index, progress, cache) = Default::default();
        Self {
            index,
            host,
            progress,
            chunker: Chunker::new(id_key, table_key),
            pack_bytes,
            threads: threads.clamp(1, MAX_THREADS),
            cache,
        }
    }

    /// Runs `work` with threads of its own, since they spend time waiting for the disk and the host.
    pub(crate) fn in_parallel<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(self.threads).stack_size(STACK_BYTES);
        let pool = builder.start_handler(|_| give_way()).build();
        pool.map_err(|error| Error::Io(format!("Threads cannot be started: {error}")))?.install(work)
    }

    /// A frame's chunks, from its stored bytes. No more is allocated than its table says, whatever the bytes claim.
    pub(crate) fn open_frame(&self, frame: usize, stored: &[u8]) -> Result<Vec<u8>> {
        let size = self.index.frames[frame].size as usize;
        if stored.len() == size {
            return Ok(stored.to_vec());
        }
        let opened = zstd::bulk::decompress(stored, size).ok().filter(|bytes| bytes.len() == size);
        opened.map_or_else(|| malformed(format!("a frame is not zstd data of {size} bytes")), Ok)
    }

    fn cached_frame(&self, number: usize) -> Opened {
        let frames = &self.index.frames;
        let opened = {
            let mut cache = lock(&self.cache);
            let known = cache.iter().rposition(|(frame, _)| *frame == number).and_then(|place| cache.remove(place));
            if known.is_none() {
                let mut bytes: usize = cache.iter().map(|(frame, _)| frames[*frame].size as usize).sum();
                while bytes > CACHE_BYTES || cache.len() >= CACHE_FRAMES {
                    bytes -= cache.pop_front().map_or(0, |(frame, _)| frames[frame].size as usize);
                }
            }
            let opened = known.map(|(_, opened)| opened).unwrap_or_default();
            cache.push_back((number, Arc::clone(&opened)));
            opened
        };
        let frame = &frames[number];
        opened.get_or_init(|| self.open_frame(number, &self.host.fetch(frame.pack, frame.offset, frame.stored)?));
        opened
    }

    /// One copy of a chunk within its opened frame, checked against its id.
    pub(crate) fn chunk_in<'a>(&self, frame: &'a [u8], copy: usize) -> Result<&'a [u8]> {
        let chunk = &self.index.chunks[copy];
        let bytes = &frame[chunk.start as usize..][..chunk.size as usize];
        if self.chunker.id(bytes) == chunk.id { Ok(bytes) } else { malformed("a chunk does not match its id") }
    }

    pub(crate) fn read_copy(&self, copy: usize) -> Result<Vec<u8>> {
        let opened = self.cached_frame(self.index.chunks[copy].frame as usize);
        let frame = opened.wait().as_ref().map_err(Error::clone)?;
        self.chunk_in(frame, copy).map(<[u8]>::to_vec)
    }

    /// The bytes of a piece that is no hole, from whichever copy can be read.
    pub(crate) fn read_piece(&self, piece: &Piece) -> Result<Vec<u8>> {
        let Some(id) = &piece.chunk else { return malformed("a listing has a hole") };
        let mut failure = Error::Lost;
        for copy in self.index.copies(id).filter(|&copy| u64::from(self.index.chunks[copy].size) == piece.size) {
            match self.read_copy(copy) {
                Ok(bytes) => return Ok(bytes),
                Err(Error::Stopped) => return Err(Error::Stopped),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(crate) fn listing(&self, folder: &Node) -> Result<Listing> {
        self.host.check_running()?;
        let mut bytes = Vec::new();
        for piece in &folder.pieces {
            bytes.extend(self.read_piece(piece)?);
        }
        Listing::new(bytes)
    }
}
