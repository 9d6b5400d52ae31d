//! Durable writes of large objects to local files, each in one job.

use std::fs::File;
use std::io::{self, Write};

use napi::bindgen_prelude::{AsyncTask, Uint8Array};
use napi::{Error, Result};
use napi_derive::napi;

use crate::job::{Job, spawn};

/// Linux caches a larger write in huge pages, which can cost three times as much to get, most of all in a VM.
const WRITE_BYTES: usize = 512 << 10;

fn create(path: &str, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    bytes.chunks(WRITE_BYTES).try_for_each(|piece| file.write_all(piece))?;
    file.sync_data()
}

/// Makes a folder's entries durable.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn sync_folder(path: String) -> AsyncTask<Job<()>> {
    spawn(move || {
        let synced = File::open(&path).and_then(|folder| folder.sync_all());
        synced.map_err(|error| Error::from_reason(format!("{path} cannot be synced: {error}")))
    })
}

/// Creates a file that must not exist yet, fills it and syncs it. After a failure, removing it is up to the caller.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn create_synced(path: String, bytes: Uint8Array) -> Result<AsyncTask<Job<()>>> {
    Ok(spawn(move || {
        create(&path, &bytes).map_err(|error| Error::from_reason(format!("{path} cannot be written: {error}")))
    }))
}
