//! Work on snapshots. Each call runs on a thread of its own, since it waits for JavaScript and may take hours.

mod host;
mod values;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use napi::bindgen_prelude::{Object, ToNapiValue, Uint8Array};
use napi::{Env, Result};
use napi_derive::napi;
use tallystick_snapshots::browse::{self, Change, Losses};
use tallystick_snapshots::copy::Copier;
use tallystick_snapshots::node::Node;
use tallystick_snapshots::prune::Needed;
use tallystick_snapshots::repository::{Repository, STACK_BYTES};
use tallystick_snapshots::table::Table;
use tallystick_snapshots::{Error, backup, restore};

use crate::edge::{ensure, fixed, invalid, whole, writable_one};
use host::{JsHost, OnRequest, SnapshotRequest};
use values::*;

const ITEMS_AT_ONCE: usize = 1024;

type Outcome<T> = tallystick_snapshots::Result<T>;

/// Hands what `produce` makes to JavaScript, a page at a time.
fn in_pages(
    host: &JsHost,
    produce: impl FnOnce(&mut dyn FnMut(SnapshotItem) -> Outcome<()>) -> Outcome<()>,
) -> Outcome<()> {
    let send = |items| host.ask("items", SnapshotRequest { items, ..Default::default() }, Vec::new()).map(drop);
    let mut page = Vec::new();
    let produced = produce(&mut |item| {
        page.push(item);
        if page.len() < ITEMS_AT_ONCE { Ok(()) } else { send(std::mem::take(&mut page)) }
    });
    send(page).and(produced)
}

fn tops_of(tops: &[String]) -> Outcome<Vec<Node>> {
    tops.iter().map(|top| top_of(top)).collect()
}

/// The chunks in some packs, and what can be done with them.
#[napi]
pub struct ChunkStore {
    repository: Arc<Repository>,
    host: Arc<JsHost>,
    needed: Arc<OnceLock<Needed>>,
    copier: Arc<Copier>,
}

impl ChunkStore {
    fn run<'env, T: ToNapiValue + Send + 'static>(
        &self,
        env: &'env Env,
        work: impl FnOnce(&Repository, &JsHost) -> Outcome<T> + Send + 'static,
    ) -> Result<Object<'env>> {
        let (deferred, promise) = env.create_deferred::<T, Box<dyn FnOnce(Env) -> Result<T> + Send>>()?;
        let (repository, host, unstarted) = (Arc::clone(&self.repository), Arc::clone(&self.host), deferred.clone());
        let started = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
            match catch_unwind(AssertUnwindSafe(|| work(&repository, &host))) {
                Ok(Ok(value)) => deferred.resolve(Box::new(|_| Ok(value))),
                Ok(Err(error)) => deferred.reject(failure(error)),
                Err(_) => deferred.reject(napi::Error::from_reason("internal error in native code")),
            }
        });
        if let Err(error) = started {
            unstarted.reject(failure(Error::Io(format!("A thread cannot be started: {error}"))));
        }
        Ok(promise)
    }
}

#[napi]
impl ChunkStore {
    #[napi(constructor, catch_unwind)]
    pub fn new(
        id_key: &[u8],
        table_key: &[u8],
        pack_bytes: u32,
        threads: u32,
        #[napi(ts_arg_type = "(request: SnapshotRequest) => void")] on_request: OnRequest,
    ) -> Result<Self> {
        let host = Arc::new(JsHost::new(on_request));
        let (id_key, table_key) = (fixed("idKey", id_key)?, fixed("tableKey", table_key)?);
        let repository = Repository::new(host.clone(), id_key, &table_key, pack_bytes as usize, threads as usize);
        Ok(Self { repository: Arc::new(repository), host, needed: Arc::default(), copier: Arc::default() })
    }

    /// Adds the next pack, before any work begins. Of two copies of a chunk the later is preferred. Says whether the
    /// pack holds listings.
    #[napi(catch_unwind)]
    pub fn add_pack(&mut self, table: &[u8], pack_bytes: f64, sound: bool) -> Result<bool> {
        let table = Table::read(table, whole("packBytes", pack_bytes)?).map_err(failure)?;
        let listings = table.listings;
        Arc::get_mut(&mut self.repository).ok_or_else(|| invalid("work has begun"))?.index.add(table, sound);
        Ok(listings)
    }

    /// Moves the bytes that a request offers into `output`. False if the work has been stopped.
    #[napi(catch_unwind)]
    pub fn take(&self, ticket: u32, mut output: Uint8Array) -> Result<bool> {
        let Some(bytes) = self.host.take(ticket) else { return Ok(false) };
        ensure(bytes.len() == output.len(), "the output must hold exactly the bytes")?;
        writable_one(&mut output, &[])?.copy_from_slice(&bytes);
        Ok(true)
    }

    #[napi(catch_unwind)]
    pub fn answer(&self, ticket: u32, bytes: Option<Uint8Array>) {
        self.host.answer(ticket, bytes.as_deref());
    }

    /// Makes all work end soon, and for good.
    #[napi(catch_unwind)]
    pub fn stop(&self) {
        self.host.stop();
    }

    /// The bytes of files that are done, and their total or 0.
    #[napi(catch_unwind)]
    pub fn progress(&self) -> Vec<f64> {
        let progress = &self.repository.progress;
        vec![progress.done.load(Relaxed) as f64, progress.total.load(Relaxed) as f64]
    }

    #[napi(catch_unwind, ts_return_type = "Promise<BackupSummary>")]
    pub fn backup<'env>(&self, env: &'env Env, plan: BackupPlan) -> Result<Object<'env>> {
        self.run(env, |repository, _| backup::backup(repository, &plan.into()).map(BackupSummary::from))
    }

    #[napi(catch_unwind, ts_return_type = "Promise<RestoreSummary>")]
    pub fn restore<'env>(&self, env: &'env Env, plan: RestorePlan) -> Result<Object<'env>> {
        self.run(env, |repository, _| restore::restore(repository, &plan.try_into()?).map(RestoreSummary::from))
    }

    /// Copies a snapshot of `source`, and gives its new top.
    #[napi(catch_unwind, ts_return_type = "Promise<string>")]
    pub fn copy<'env>(&self, env: &'env Env, source: &ChunkStore, top: String) -> Result<Object<'env>> {
        let (source, copier) = (Arc::clone(&source.repository), Arc::clone(&self.copier));
        self.run(env, move |target, _| Ok(hex_of(&copier.copy(&source, target, top_of(&top)?)?)))
    }

    /// Spares later calls of `copy` the chunks of a snapshot that was copied before.
    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn recall<'env>(
        &self,
        env: &'env Env,
        source: &ChunkStore,
        original: String,
        copy: String,
    ) -> Result<Object<'env>> {
        let (source, copier) = (Arc::clone(&source.repository), Arc::clone(&self.copier));
        self.run(env, move |target, _| copier.recall(&source, target, &top_of(&original)?, &top_of(&copy)?))
    }

    /// A path that ends in a slash is a folder's.
    #[napi(catch_unwind, ts_return_type = "Promise<SnapshotItem>")]
    pub fn find<'env>(&self, env: &'env Env, top: String, path: String) -> Result<Object<'env>> {
        self.run(env, move |repository, _| {
            let node = browse::find(repository, &top_of(&top)?, path.as_bytes(), path.ends_with('/'))?;
            Ok(SnapshotItem::of(path, &node))
        })
    }

    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn list<'env>(&self, env: &'env Env, top: String, prefix: String) -> Result<Object<'env>> {
        self.run(env, move |repository, host| {
            in_pages(host, |emit| {
                browse::list(repository, &top_of(&top)?, &prefix, &mut |path, node| emit(SnapshotItem::of(path, node)))
            })
        })
    }

    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn diff<'env>(&self, env: &'env Env, before: String, after: String) -> Result<Object<'env>> {
        self.run(env, move |repository, host| {
            in_pages(host, |emit| {
                browse::diff(repository, &top_of(&before)?, &top_of(&after)?, &mut |path, change| {
                    let kind = match change {
                        Change::Added => "added",
                        Change::Removed => "removed",
                        Change::Changed => "changed",
                    };
                    emit(SnapshotItem { path, kind: kind.into(), ..Default::default() })
                })
            })
        })
    }

    #[napi(catch_unwind, ts_return_type = "Promise<void>")]
    pub fn read<'env>(&self, env: &'env Env, top: String, path: String, from: f64, to: f64) -> Result<Object<'env>> {
        let range = whole("from", from)?..whole("to", to)?;
        self.run(env, move |repository, host| {
            let file = browse::find(repository, &top_of(&top)?, path.as_bytes(), false)?;
            browse::read(repository, &file, range, &mut |bytes| host.offer("bytes", bytes))
        })
    }

    /// Up to `limit` paths of each snapshot that need bytes which are in no pack, or only in the `lost` ranges.
    #[napi(catch_unwind, ts_return_type = "Promise<HarmedPath[]>")]
    pub fn harmed<'env>(
        &self,
        env: &'env Env,
        tops: Vec<String>,
        lost: Vec<LostRange>,
        limit: u32,
    ) -> Result<Object<'env>> {
        self.run(env, move |repository, _| {
            let lost: Vec<_> = lost
                .iter()
                .map(|each| (each.pack as usize, each.offset as u64..(each.offset + each.length) as u64))
                .collect();
            let (mut losses, mut harmed) = (Losses::new(repository, &lost), Vec::new());
            for (number, top) in tops_of(&tops)?.iter().enumerate() {
                let found = losses.in_snapshot(top, limit as usize)?;
                harmed.extend(found.into_iter().map(|(path, lost)| HarmedPath::new(number, path, lost)));
            }
            Ok(harmed)
        })
    }

    /// For each pack, the share of it that the snapshots need. It may be called once.
    #[napi(catch_unwind, ts_return_type = "Promise<number[]>")]
    pub fn mark<'env>(&self, env: &'env Env, tops: Vec<String>) -> Result<Object<'env>> {
        let cell = Arc::clone(&self.needed);
        self.run(env, move |repository, _| {
            let needed = Needed::by(repository, &tops_of(&tops)?)?;
            let shares = needed.shares(repository);
            cell.set(needed).map(|()| shares).map_err(|_| Error::Invalid("The chunks were marked before".into()))
        })
    }

    /// Copies what `mark` found needed in some packs into new ones. Gives the packs of which it could not copy all that.
    #[napi(catch_unwind, ts_return_type = "Promise<number[]>")]
    pub fn move_out<'env>(&self, env: &'env Env, packs: Vec<u32>) -> Result<Object<'env>> {
        let cell = Arc::clone(&self.needed);
        self.run(env, move |repository, _| marked(&cell)?.move_out(repository, &packs))
    }

    /// Those of some packs that hold the last readable copy of a needed chunk, although `mark` preferred another.
    #[napi(catch_unwind, ts_return_type = "Promise<number[]>")]
    pub fn with_last_copies<'env>(&self, env: &'env Env, packs: Vec<u32>) -> Result<Object<'env>> {
        let cell = Arc::clone(&self.needed);
        self.run(env, move |repository, _| marked(&cell)?.with_last_copies(repository, &packs))
    }
}

fn marked(cell: &OnceLock<Needed>) -> std::result::Result<&Needed, Error> {
    cell.get().ok_or_else(|| Error::Invalid("The chunks are not marked yet".into()))
}

/// Node drops every object of a worker that it ends, and that worker's threads must not wait for it for ever.
impl Drop for ChunkStore {
    fn drop(&mut self) {
        self.host.stop();
    }
}
