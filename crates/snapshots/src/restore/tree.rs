//! Goes through a snapshot's listings, makes the folders, and gathers everything else into batches.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::mem::take;
use std::path::{Path, PathBuf};

use super::content::write_all;
use super::place::{Item, io_error};
use super::{Existing, Restore};
use crate::disk;
use crate::error::{Error, Result, shown};
use crate::node::{Kind, Node, check_depth, joined};

/// A batch is written once it has this many items and chunks.
const BATCH_WEIGHT: usize = 65_536;

/// A disk, an inode and a hash of the content, which differs if the file changed between two of its names.
type Shared = (u64, u64, u64);

/// A folder on the way down. It is made only once something in it is wanted.
struct Level {
    node: Node,
    stored: Vec<u8>,
    path: PathBuf,
    state: State,
}

enum State {
    Unmade,
    Made,
    /// It was there, with these names in it.
    Found(HashSet<Vec<u8>>),
    Unusable,
}

pub(super) struct Tree<'a> {
    restore: &'a Restore<'a>,
    levels: Vec<Level>,
    batch: Vec<Item>,
    weight: usize,
    count: u64,
    /// Where each file with several names has been put.
    shared: HashMap<Shared, PathBuf>,
    hasher: RandomState,
    /// Folders that are done, inner ones first. They get their attributes last, since adding to them changes their times.
    folders: Vec<Level>,
}

fn names_in(folder: &Path) -> io::Result<HashSet<Vec<u8>>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().into_encoded_bytes())).collect()
}

impl<'a> Tree<'a> {
    pub fn new(restore: &'a Restore<'a>) -> Self {
        let (levels, batch, weight, count, shared, hasher, folders) = Default::default();
        Self { restore, levels, batch, weight, count, shared, hasher, folders }
    }

    pub fn restore(mut self, top: Node) -> Result<()> {
        let plan = self.restore.plan;
        let (target, everything) = (&plan.target, plan.include.is_empty());
        let unusable = |error| {
            Error::Io(format!("{} cannot be used as a folder: {error}", shown(target.as_os_str().as_encoded_bytes())))
        };
        if plan.existing == Existing::Refuse && target.is_dir() {
            self.refuse_existing(&top, &plan.folder, target, everything, 0)?;
        }
        let state = if target.is_dir() {
            State::Found(names_in(target).map_err(unusable)?)
        } else {
            target.parent().map_or(Ok(()), fs::create_dir_all).map_err(unusable)?;
            if top.kind == Kind::Top { fs::create_dir(target) } else { disk::create_folder(target) }
                .map_err(unusable)?;
            State::Made
        };
        // The caller's own path may be a link, and the folder behind it is what gets the attributes.
        let path = if target.is_symlink() { target.canonicalize().map_err(unusable)? } else { target.clone() };
        self.descend(Level { node: disk::as_restorable(top), stored: plan.folder.clone(), path, state }, everything)?;
        self.flush()?;
        for Level { node, stored, path, state } in &self.folders {
            self.restore.set_attributes(path, node, stored, !matches!(state, State::Made))?;
        }
        Ok(())
    }

    fn is_wanted(&self, node: &Node, stored: &[u8], within_wanted: bool) -> bool {
        self.restore.include.verdict(stored, node.is_folder()).unwrap_or(within_wanted)
    }

    /// Fails, before anything is written, if something that is wanted has a name that is taken.
    fn refuse_existing(&self, folder: &Node, stored: &[u8], path: &Path, wanted: bool, depth: usize) -> Result<()> {
        let names = names_in(path).unwrap_or_default();
        // What cannot be read is noted when its turn comes.
        let listing =
            (!names.is_empty() && check_depth(depth).is_ok()).then(|| self.restore.repository.listing(folder).ok());
        for node in
            listing.flatten().into_iter().flatten().map_while(Result::ok).filter(|node| names.contains(&node.name))
        {
            let (stored, path) = (joined(stored, &node.name), path.join(disk::path_of(&node.name)));
            let wanted = self.is_wanted(&node, &stored, wanted);
            if node.is_folder() && path.symlink_metadata().is_ok_and(|info| info.is_dir()) {
                self.refuse_existing(&node, &stored, &path, wanted, depth + 1)?;
            } else if wanted {
                return Err(Error::Exists(shown(path.as_os_str().as_encoded_bytes())));
            }
        }
        Ok(())
    }

    fn make_folder(&self, path: &Path, exists: bool) -> Result<State> {
        let existing = self.restore.plan.existing;
        if exists {
            let info = path.symlink_metadata().map_err(io_error)?;
            if info.is_dir() {
                if existing != Existing::Refuse {
                    disk::unlock_folder(path, &info).map_err(io_error)?;
                }
                return names_in(path).map(State::Found).map_err(io_error);
            }
            if existing != Existing::Replace {
                return Err(Error::Io("a file or a link is in the place of this folder".into()));
            }
            fs::remove_file(path).map_err(io_error)?;
        }
        disk::create_folder(path).map(|()| State::Made).map_err(io_error)
    }

    /// Makes the folders down to the present one. False if one of them cannot be used.
    fn make_levels(&mut self) -> Result<bool> {
        let first = self.levels.iter().rposition(|level| !matches!(level.state, State::Unmade)).unwrap_or(0);
        for depth in first + 1..self.levels.len() {
            let (parent, level) = (&self.levels[depth - 1], &self.levels[depth]);
            let made = match &parent.state {
                State::Unusable => Ok(State::Unusable),
                state => self
                    .make_folder(&level.path, matches!(state, State::Found(names) if names.contains(&level.node.name))),
            };
            self.levels[depth].state =
                made.or_else(|error| self.restore.note(&joined(&level.stored, b""), error).map(|()| State::Unusable))?;
        }
        Ok(self.levels.last().is_some_and(|level| !matches!(level.state, State::Unusable)))
    }

    fn descend(&mut self, level: Level, wanted: bool) -> Result<()> {
        let listing = check_depth(self.levels.len()).and_then(|()| self.restore.repository.listing(&level.node));
        let stored = joined(&level.stored, b"");
        self.levels.push(level);
        if !wanted || self.make_levels()? {
            let done = listing.and_then(|mut nodes| nodes.try_for_each(|node| self.add(node?, wanted)));
            done.or_else(|error| self.restore.note(&stored, error))?;
        }
        let mut level = self.levels.pop().expect("it was pushed");
        let is_ours = match &mut level.state {
            State::Made => true,
            State::Found(names) => take(names).is_empty() || self.restore.plan.existing != Existing::Refuse,
            State::Unmade | State::Unusable => false,
        };
        if is_ours && level.node.kind == Kind::Folder {
            level.node.pieces = Vec::new();
            self.folders.push(level);
        }
        Ok(())
    }

    fn add(&mut self, node: Node, within_wanted: bool) -> Result<()> {
        let parent = self.levels.last().expect("a node is in a folder");
        let (stored, path) = (joined(&parent.stored, &node.name), parent.path.join(disk::path_of(&node.name)));
        let wanted = self.is_wanted(&node, &stored, within_wanted);
        if !disk::is_plain_name(&node.name) {
            return if wanted {
                self.restore.note(&stored, Error::Io("this system does not allow its name".into()))
            } else {
                Ok(())
            };
        }
        let node = disk::as_restorable(node);
        if node.is_folder() {
            return self.descend(Level { node, stored, path, state: State::Unmade }, wanted);
        }
        if !wanted || !self.make_levels()? {
            return Ok(());
        }
        let (inherits, exists) = match self.levels.last().map(|level| &level.state) {
            Some(State::Found(names)) => (true, names.contains(&node.name)),
            _ => (false, false),
        };
        match self.restore.plan.existing {
            Existing::Keep if exists => self.restore.keep(&node),
            Existing::Refuse if exists => {
                self.restore.note(&stored, Error::Io("something has taken its name meanwhile".into()))?
            }
            _ => {
                self.weight += 1 + node.pieces.len();
                self.count += 1;
                self.batch.push(Item { node, stored, path, exists, inherits, number: self.count });
            }
        }
        if self.weight >= BATCH_WEIGHT { self.flush() } else { Ok(()) }
    }

    fn shared_as(&self, node: &Node) -> Option<Shared> {
        Some((node.shared_on?, node.inode, self.hasher.hash_one((&node.pieces, &node.target))))
    }

    /// Writes the batch. A further name of a file waits for the first, and takes its part if that has failed.
    fn flush(&mut self) -> Result<()> {
        self.weight = 0;
        let mut waiting = take(&mut self.batch);
        while !waiting.is_empty() {
            let (mut firsts, mut later, mut begun) = (Vec::new(), Vec::new(), HashSet::new());
            for item in waiting {
                match self.shared_as(&item.node) {
                    Some(key) if self.shared.contains_key(&key) => self.restore.link(&item, &self.shared[&key])?,
                    Some(key) if !begun.insert(key) => later.push(item),
                    _ => firsts.push(item),
                }
            }
            let placed = write_all(self.restore, &firsts)?;
            for (item, _) in firsts.into_iter().zip(placed).filter(|(_, placed)| *placed) {
                self.shared.extend(self.shared_as(&item.node).map(|key| (key, item.path)));
            }
            waiting = later;
        }
        Ok(())
    }
}
