//! Makes a snapshot's chunks and its top node.

pub(crate) mod saver;
mod scope;
mod walk;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::error::{Problem, Result};
use crate::node::{Node, Time};
use crate::repository::{Repository, STACK_BYTES, lock};
use scope::Scope;
use walk::Walk;

/// Something to store, at a path in the snapshot that no other source's is, or lies in.
pub struct Source {
    pub names: Vec<Vec<u8>>,
    /// Without one, it is the host's input.
    pub path: Option<PathBuf>,
    /// For each name but the last, the folder on the disk whose attributes it gets.
    pub ancestors: Vec<PathBuf>,
}

pub struct Plan {
    pub sources: Vec<Source>,
    pub exclude: Vec<String>,
    /// Folders to leave out, wherever they are met.
    pub own_folders: Vec<PathBuf>,
    /// If present, no mount point is entered unless one of these paths lies in it.
    pub only_mounts_of: Option<Vec<PathBuf>>,
    /// An earlier snapshot's top. What it says of a file is believed unless the file changed from `doubted_from` on.
    pub parent: Option<Node>,
    pub doubted_from: Time,
    pub now: Time,
    /// Whether to add up the files' sizes meanwhile, for the progress.
    pub measure: bool,
}

#[derive(Default)]
pub struct Summary {
    pub top: Node,
    /// Everything but folders.
    pub files: u64,
    pub size: u64,
    /// Those that the parent lacks, and those that differ from it.
    pub new_files: u64,
    pub changed_files: u64,
    pub problems: Vec<Problem>,
}

pub fn backup(repository: &Repository, plan: &Plan) -> Result<Summary> {
    let scope = Scope::new(plan)?;
    let finished = AtomicBool::new(false);
    std::thread::scope(|threads| {
        if plan.measure {
            let measure = || repository.progress.total.store(scope.measure(&finished), Relaxed);
            // Without this thread the progress has no total, which is no reason to fail.
            let _ = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(threads, measure);
        }
        let summary = repository.in_parallel(|| {
            let walk = Walk::new(repository, plan, &scope);
            let top = walk.top()?;
            walk.saver.finish()?;
            let mut summary = std::mem::take(&mut *lock(&walk.summary));
            summary.problems.sort_by(|a, b| a.path.cmp(&b.path));
            Ok(Summary { top, ..summary })
        });
        finished.store(true, Relaxed);
        summary
    })
}
