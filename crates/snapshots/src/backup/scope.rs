//! What a backup takes in, and what it leaves out.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Plan, Source};
use crate::disk;
use crate::error::Result;
use crate::node::{MAX_DEPTH, joined, order};
use crate::patterns::Patterns;

/// One thing on the disk, and where it goes in the snapshot.
pub struct Place {
    pub path: PathBuf,
    pub stored: Vec<u8>,
    /// Where in `stored` the path below its source begins.
    below_source: usize,
    pub depth: usize,
    /// The disk of the folder that it is in.
    disk: Option<u64>,
}

/// A name in a folder, and whether it is a folder's.
pub type Child = (Box<[u8]>, bool);

impl Place {
    pub fn of(source: &Source, path: &Path) -> Self {
        let stored = source.names.join(&b'/');
        let below_source = if stored.is_empty() { 0 } else { stored.len() + 1 };
        Self { path: path.into(), stored, below_source, depth: source.names.len(), disk: None }
    }

    pub fn child(&self, own: &Metadata, name: &[u8]) -> Self {
        let (path, stored) = (self.path.join(disk::path_of(name)), joined(&self.stored, name));
        Self {
            path,
            stored,
            below_source: self.below_source,
            depth: self.depth + 1,
            disk: disk::identity(own).map(|(disk, _)| disk),
        }
    }
}

pub struct Scope<'a> {
    plan: &'a Plan,
    patterns: Patterns,
    own: Vec<(u64, u64)>,
}

impl<'a> Scope<'a> {
    pub fn new(plan: &'a Plan) -> Result<Self> {
        let own = plan.own_folders.iter().filter_map(|path| disk::identity(&path.metadata().ok()?)).collect();
        Ok(Self { plan, patterns: Patterns::new(&plan.exclude)?, own })
    }

    pub fn is_own_folder(&self, place: &Place, info: &Metadata) -> bool {
        disk::identity(info)
            .map_or_else(|| self.plan.own_folders.contains(&place.path), |identity| self.own.contains(&identity))
    }

    /// A pattern may describe a path from the folder that is backed up, as in a .gitignore there, or its whole path.
    fn excludes(&self, place: &Place, name: &[u8], is_folder: bool) -> bool {
        if self.plan.exclude.is_empty() {
            return false;
        }
        let stored = joined(&place.stored, name);
        let paths = [&stored[place.below_source..], &stored];
        self.patterns.verdict_on_any(&paths, is_folder).unwrap_or(false)
    }

    fn is_foreign_mount(&self, place: &Place, info: &Metadata) -> bool {
        let Some(wanted) = &self.plan.only_mounts_of else { return false };
        let is_mount = place.disk.is_some() && place.disk != disk::identity(info).map(|(disk, _)| disk);
        is_mount && !wanted.iter().any(|path| path.starts_with(&place.path))
    }

    /// What is wanted of a folder, in the order of its listing. A mount point that is not entered is kept, empty.
    pub fn children(&self, place: &Place, info: &Metadata) -> io::Result<Vec<Child>> {
        if self.is_foreign_mount(place, info) {
            return Ok(Vec::new());
        }
        if place.depth >= MAX_DEPTH {
            return Err(io::Error::other(format!("it is {MAX_DEPTH} folders deep, which is the limit")));
        }
        let mut children = Vec::new();
        for entry in fs::read_dir(&place.path)? {
            let entry = entry?;
            let (name, is_folder) =
                (entry.file_name().into_encoded_bytes(), entry.file_type().is_ok_and(|kind| kind.is_dir()));
            if !self.excludes(place, &name, is_folder) {
                children.push((name.into_boxed_slice(), is_folder));
            }
        }
        children.sort_unstable_by(|a: &Child, b: &Child| order((&a.0, a.1), (&b.0, b.1)));
        children.dedup();
        Ok(children)
    }

    /// The sum of the files' sizes. It gives up once the backup has `finished`.
    pub fn measure(&self, finished: &AtomicBool) -> u64 {
        let places = self.plan.sources.iter().filter_map(|source| Some(Place::of(source, source.path.as_ref()?)));
        places.map(|place| self.size_of(&place, finished)).sum()
    }

    fn size_of(&self, place: &Place, finished: &AtomicBool) -> u64 {
        match (!finished.load(Relaxed)).then(|| place.path.symlink_metadata()) {
            Some(Ok(info)) if info.is_file() => info.len(),
            Some(Ok(info)) if info.is_dir() && !self.is_own_folder(place, &info) => {
                let children = self.children(place, &info).unwrap_or_default();
                children.iter().map(|(name, _)| self.size_of(&place.child(&info, name), finished)).sum()
            }
            _ => 0,
        }
    }
}
