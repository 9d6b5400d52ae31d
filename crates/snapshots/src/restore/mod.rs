//! Makes a snapshot's tree on the disk.
//!
//! Nothing is written through a link. A folder is entered only if this restore made it, or has seen that it is a folder
//! and no link. Everything else is made under a new, temporary name, and renamed once it is whole.

mod content;
mod place;
mod tree;

use std::path::PathBuf;
use std::sync::Mutex;

use crate::browse::find;
use crate::error::{Error, Problem, Result, shown};
use crate::node::Node;
use crate::patterns::Patterns;
use crate::repository::{Repository, lock};
use tree::Tree;

/// What to do about a file that is there already.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    Refuse,
    Keep,
    /// Unless it is right already.
    Replace,
}

pub struct Plan {
    pub top: Node,
    /// The folder within the snapshot to restore. Empty for all of it.
    pub folder: Vec<u8>,
    pub target: PathBuf,
    pub include: Vec<String>,
    pub existing: Existing,
    /// Makes this restore's temporary names differ from any other's.
    pub unique: String,
}

#[derive(Default)]
pub struct Summary {
    /// Everything but folders that was written, and its bytes.
    pub files: u64,
    pub size: u64,
    /// Those that were left as they were.
    pub kept: u64,
    pub problems: Vec<Problem>,
}

/// What the threads of one restore share.
struct Restore<'a> {
    repository: &'a Repository,
    plan: &'a Plan,
    include: Patterns,
    summary: Mutex<Summary>,
}

impl Restore<'_> {
    /// Notes why a path is not restored, or not wholly. Only the host's stop ends the restore.
    fn note(&self, stored: &[u8], error: Error) -> Result<()> {
        let (reason, lost) = match error {
            Error::Lost => ("some of its bytes cannot be read from the stores".into(), true),
            Error::Malformed(reason) => (format!("what is stored of it is not valid: {reason}"), true),
            Error::Io(reason) => (reason, false),
            other => return Err(other),
        };
        lock(&self.summary).problems.push(Problem { path: shown(stored), reason, lost });
        Ok(())
    }
}

pub fn restore(repository: &Repository, plan: &Plan) -> Result<Summary> {
    let restore = Restore { repository, plan, include: Patterns::new(&plan.include)?, summary: Mutex::default() };
    let folder = find(repository, &plan.top, &plan.folder, true)?;
    repository.in_parallel(|| Tree::new(&restore).restore(folder))?;
    let mut summary = std::mem::take(&mut *lock(&restore.summary));
    summary.problems.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(summary)
}
