//! A connection to SQLite, for the catalog. An error's message begins with SQLite's name for it and a colon.

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod locks;
mod packing;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};
use std::thread;
use std::time::Duration;

use napi::bindgen_prelude::{Object, Uint8Array};
use napi::{Env, Error, Result};
use napi_derive::napi;
use rusqlite::{Connection, OpenFlags, ffi};

use crate::edge::{ensure, writable_one};

/// More than the catalog has, so that none is prepared twice.
const CACHED_STATEMENTS: usize = 256;

/// Names the failures that the catalog tells apart.
fn name_of(code: i32) -> &'static str {
    match (code & 0xff, code) {
        (ffi::SQLITE_BUSY, _) => "SQLITE_BUSY",
        (ffi::SQLITE_LOCKED, _) => "SQLITE_LOCKED",
        (ffi::SQLITE_PROTOCOL, _) => "SQLITE_PROTOCOL",
        (ffi::SQLITE_FULL, _) => "SQLITE_FULL",
        (ffi::SQLITE_CORRUPT, _) => "SQLITE_CORRUPT",
        (ffi::SQLITE_NOTADB, _) => "SQLITE_NOTADB",
        (ffi::SQLITE_CANTOPEN, _) => "SQLITE_CANTOPEN",
        (ffi::SQLITE_READONLY, _) => "SQLITE_READONLY",
        (ffi::SQLITE_CONSTRAINT, _) => "SQLITE_CONSTRAINT",
        (_, ffi::SQLITE_IOERR_SHMSIZE) => "SQLITE_IOERR_SHMSIZE",
        (_, ffi::SQLITE_IOERR_WRITE) => "SQLITE_IOERR_WRITE",
        (ffi::SQLITE_IOERR, _) => "SQLITE_IOERR",
        _ => "SQLITE_ERROR",
    }
}

fn failure(error: rusqlite::Error) -> Error {
    let name = name_of(error.sqlite_error().map_or(ffi::SQLITE_ERROR, |error| error.extended_code.get()));
    Error::from_reason(match error {
        // Its own description quotes the whole statement.
        rusqlite::Error::SqlInputError { msg, .. } => format!("{name}: {msg}"),
        other => format!("{name}: {other}"),
    })
}

fn misuse(problem: &str) -> Error {
    Error::from_reason(format!("SQLITE_MISUSE: {problem}"))
}

/// A connection until it is closed.
struct Shared(Mutex<Option<Connection>>);

impl Shared {
    fn wait(&self) -> MutexGuard<'_, Option<Connection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For the JavaScript thread, which must not wait for the disk.
    fn now(&self) -> Result<MutexGuard<'_, Option<Connection>>> {
        match self.0.try_lock() {
            Ok(guard) => Ok(guard),
            Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => Err(misuse("a commit is under way")),
        }
    }

    fn commit(&self) -> Result<()> {
        if_open(&self.wait())?.execute_batch("COMMIT").map_err(failure)
    }
}

fn if_open(connection: &Option<Connection>) -> Result<&Connection> {
    connection.as_ref().ok_or_else(|| misuse("it has been closed"))
}

#[napi]
pub struct SqliteConnection {
    shared: Arc<Shared>,
    /// What the last statement gave, until it is taken.
    rows: Vec<u8>,
}

#[napi]
impl SqliteConnection {
    /// Opens the file, or makes it. No call waits for a lock: it fails with SQLITE_BUSY.
    #[napi(constructor, catch_unwind)]
    pub fn new(path: String) -> Result<Self> {
        #[cfg(all(target_os = "linux", target_pointer_width = "64"))]
        locks::install();
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags).map_err(failure)?;
        connection.busy_timeout(Duration::ZERO).map_err(failure)?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        Ok(Self { shared: Arc::new(Shared(Mutex::new(Some(connection)))), rows: Vec::new() })
    }

    /// Runs one statement with the values packed in the first `length` bytes. Gives the size of its packed rows, which
    /// is 0 if there are none.
    #[napi(catch_unwind)]
    pub fn run(&mut self, text: String, values: &[u8], length: u32) -> Result<f64> {
        let values = values.get(..length as usize).ok_or_else(|| misuse("the values are cut short"))?;
        let guard = self.shared.now()?;
        let mut statement = if_open(&guard)?.prepare_cached(&text).map_err(failure)?;
        packing::bind(&mut statement, values)?;
        self.rows = packing::rows(&mut statement).map_err(failure)?;
        Ok(self.rows.len() as f64)
    }

    /// Moves the last statement's packed rows into `output`.
    #[napi(catch_unwind)]
    pub fn take_rows(&mut self, mut output: Uint8Array) -> Result<()> {
        ensure(output.len() == self.rows.len(), "the output must hold exactly the rows")?;
        writable_one(&mut output, &[])?.copy_from_slice(&std::mem::take(&mut self.rows));
        Ok(())
    }

    /// Commits on a thread of its own. Those of libuv may all be stuck on a dead mount, and every other process would
    /// then wait for this transaction's lock.
    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn commit<'env>(&self, env: &'env Env) -> Result<Object<'env>> {
        let (deferred, promise) = env.create_deferred()?;
        let resolved: fn(Env) -> Result<()> = |_| Ok(());
        let shared = Arc::clone(&self.shared);
        let commit = move || match shared.commit() {
            Ok(()) => deferred.resolve(resolved),
            Err(error) => deferred.reject(error),
        };
        // Where the system allows no more threads, stopping the event loop is better than failing.
        if thread::Builder::new().spawn(commit.clone()).is_err() {
            commit();
        }
        Ok(promise)
    }

    #[napi(catch_unwind)]
    pub fn in_transaction(&self) -> Result<bool> {
        Ok(self.shared.now()?.as_ref().is_some_and(|connection| !connection.is_autocommit()))
    }

    /// Rolls back an open transaction, and releases the files and their locks.
    #[napi(catch_unwind)]
    pub fn close(&self) {
        self.shared.wait().take();
    }
}

/// Node drops every object of a worker that it ends, so nothing of the worker's is locked once it has gone.
impl Drop for SqliteConnection {
    fn drop(&mut self) {
        self.close();
    }
}
