//! How the threads of a snapshot's work ask JavaScript for something, and wait for its answer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};

use napi::Status;
use napi::threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode};
use napi_derive::napi;
use tallystick_snapshots::repository::{Host, lock};
use tallystick_snapshots::{Error, Result};

use super::values::SnapshotItem;

/// `kind` is one of:
/// - `fetch`: answer with `length` bytes from `offset` of `pack`, or with nothing if they are lost.
/// - `input`: answer with the next bytes of the command's output.
/// - `pack` and `bytes`: take `length` bytes, which are a new pack or part of a file, and then answer.
/// - `items`: answer when ready for more.
#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct SnapshotRequest {
    pub ticket: u32,
    #[napi(ts_type = "'fetch' | 'input' | 'pack' | 'bytes' | 'items'")]
    pub kind: String,
    pub pack: u32,
    pub offset: f64,
    pub length: u32,
    pub items: Vec<SnapshotItem>,
}

/// It does not keep the event loop alive: the promise of the work that calls it does.
pub type OnRequest = ThreadsafeFunction<SnapshotRequest, (), SnapshotRequest, Status, false, true>;

struct Waiting {
    offered: Vec<u8>,
    answer: mpsc::Sender<Option<Vec<u8>>>,
}

struct Line {
    on_request: OnRequest,
    waiting: HashMap<u32, Waiting>,
}

pub struct JsHost {
    /// Dropping it wakes every thread that waits.
    line: Mutex<Option<Line>>,
    stopped: AtomicBool,
    tickets: AtomicU32,
}

impl JsHost {
    pub fn new(on_request: OnRequest) -> Self {
        Self {
            line: Mutex::new(Some(Line { on_request, waiting: HashMap::new() })),
            stopped: false.into(),
            tickets: 0.into(),
        }
    }

    pub fn ask(&self, kind: &str, request: SnapshotRequest, offered: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let (answer, answered) = mpsc::channel();
        {
            let mut line = lock(&self.line);
            let line = line.as_mut().ok_or(Error::Stopped)?;
            let ticket = self.tickets.fetch_add(1, Relaxed);
            line.waiting.insert(ticket, Waiting { offered, answer });
            let request = SnapshotRequest { ticket, kind: kind.into(), ..request };
            if line.on_request.call(request, ThreadsafeFunctionCallMode::NonBlocking) != Status::Ok {
                return Err(Error::Stopped);
            }
        }
        answered.recv().map_err(|_| Error::Stopped)
    }

    pub fn offer(&self, kind: &str, bytes: Vec<u8>) -> Result<()> {
        self.ask(kind, SnapshotRequest { length: bytes.len() as u32, ..Default::default() }, bytes).map(drop)
    }

    pub fn take(&self, ticket: u32) -> Option<Vec<u8>> {
        Some(std::mem::take(&mut lock(&self.line).as_mut()?.waiting.get_mut(&ticket)?.offered))
    }

    /// The bytes go into the vector that came with the request.
    pub fn answer(&self, ticket: u32, bytes: Option<&[u8]>) {
        let waiting = lock(&self.line).as_mut().and_then(|line| line.waiting.remove(&ticket));
        let Some(Waiting { offered: mut room, answer }) = waiting else { return };
        room.clear();
        room.extend_from_slice(bytes.unwrap_or_default());
        let _ = answer.send(bytes.map(|_| room));
    }

    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
        lock(&self.line).take();
    }
}

impl Host for JsHost {
    fn fetch(&self, pack: u32, offset: u64, length: u32) -> Result<Vec<u8>> {
        // Filling the room has this thread pay for its pages, and not the event loop.
        let room = vec![u8::MAX; length as usize];
        let request = SnapshotRequest { pack, offset: offset as f64, length, ..Default::default() };
        let bytes = self.ask("fetch", request, room)?;
        bytes.filter(|bytes| bytes.len() == length as usize).ok_or(Error::Lost)
    }

    fn store(&self, pack: Vec<u8>) -> Result<()> {
        self.offer("pack", pack)
    }

    fn input(&self) -> Result<Vec<u8>> {
        Ok(self.ask("input", SnapshotRequest::default(), Vec::new())?.unwrap_or_default())
    }

    fn check_running(&self) -> Result<()> {
        if self.stopped.load(Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }
}
