//! Goes through the sources beside the parent snapshot, and makes a node of each thing.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::iter::Peekable;
use std::sync::Mutex;

use rayon::prelude::*;

use super::saver::{Attempt, Failure, Saver};
use super::scope::{Place, Scope};
use super::{Plan, Source, Summary};
use crate::disk;
use crate::error::{Error, Problem, Result, shown};
use crate::node::{Kind, MAX_LISTING_BYTES, Node, Piece, append, order};
use crate::repository::{Repository, lock};

/// How often a file is read before it is given up as changing.
const READS: usize = 3;
/// A folder's children are shared out this many at a time, so that a very large one needs little memory.
const CHILDREN_AT_ONCE: usize = 4096;

pub struct Walk<'a> {
    repository: &'a Repository,
    plan: &'a Plan,
    scope: &'a Scope<'a>,
    pub saver: Saver<'a>,
    pub summary: Mutex<Summary>,
}

/// A folder's nodes in the parent snapshot. If they cannot be read, its files are simply read again.
struct Earlier(Peekable<Box<dyn Iterator<Item = Node>>>);

impl Earlier {
    /// Keys must be asked for in order.
    fn take(&mut self, key: (&[u8], bool)) -> Option<Node> {
        while self.0.next_if(|node| order(node.key(), key).is_lt()).is_some() {}
        self.0.next_if(|node| node.key() == key)
    }
}

fn is_same_file(a: &Node, a_size: u64, b: &Node, b_size: u64) -> bool {
    (a.kind, a_size, a.modified, a.changed, a.inode) == (b.kind, b_size, b.modified, b.changed, b.inode)
}

impl<'a> Walk<'a> {
    pub fn new(repository: &'a Repository, plan: &'a Plan, scope: &'a Scope<'a>) -> Self {
        Self { repository, plan, scope, saver: Saver::new(repository), summary: Mutex::default() }
    }

    pub fn top(&self) -> Result<Node> {
        let sources: Vec<&Source> = self.plan.sources.iter().collect();
        Ok(self.above(&sources, 0, self.plan.parent.as_ref())?.unwrap_or_default())
    }

    fn earlier(&self, folder: Option<&Node>) -> Earlier {
        let listing = folder.and_then(|folder| self.repository.listing(folder).ok());
        let nodes: Box<dyn Iterator<Item = Node>> = Box::new(listing.into_iter().flatten().map_while(Result::ok));
        Earlier(nodes.peekable())
    }

    /// The node for sources that share their first `depth` names: one of them, or a folder on the way to them.
    fn above(&self, sources: &[&Source], depth: usize, old: Option<&Node>) -> Result<Option<Node>> {
        if let [source] = sources
            && source.names.len() == depth
        {
            return self.source(source, old);
        }
        let mut groups: BTreeMap<&[u8], Vec<&Source>> = BTreeMap::new();
        for source in sources {
            let name = source.names.get(depth).ok_or_else(|| Error::Invalid("Two paths overlap".into()))?;
            groups.entry(name).or_default().push(source);
        }
        let olds: Vec<Node> = self.earlier(old).0.filter(|node| groups.contains_key(node.name.as_slice())).collect();
        let node_of = |(name, group): (&&[u8], &Vec<&Source>)| {
            let node = self.above(group, depth + 1, olds.iter().find(|node| node.name == *name))?;
            Ok(node.map(|node| Node { name: name.to_vec(), ..node }))
        };
        let mut nodes: Vec<Node> =
            groups.par_iter().map(node_of).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
        nodes.sort_by(|a, b| order(a.key(), b.key()));
        let mut listing = Vec::new();
        nodes.iter().for_each(|node| append(&mut listing, node));
        let pieces = self.saver.listing(&listing)?;
        if depth == 0 {
            return Ok(Some(Node { pieces, ..Node::default() }));
        }
        let on_disk =
            sources[0].ancestors.get(depth - 1).and_then(|path| path.metadata().ok()).filter(Metadata::is_dir);
        Ok(Some(Node {
            pieces,
            ..on_disk.map_or_else(|| self.made_up(Kind::Folder, 0o700), |info| disk::describe(&info))
        }))
    }

    fn made_up(&self, kind: Kind, mode: u32) -> Node {
        disk::as_restorable(Node { kind, mode, modified: self.plan.now, ..Node::default() })
    }

    fn source(&self, source: &Source, old: Option<&Node>) -> Result<Option<Node>> {
        if let Some(path) = &source.path {
            return self.visit(&Place::of(source, path), None, old);
        }
        match self.saver.input() {
            Ok(pieces) => Ok(Some(self.counted(Node { pieces, ..self.made_up(Kind::File, 0o600) }, old))),
            Err(Failure::Whole(error)) => Err(error),
            Err(Failure::Own(error)) => Err(Error::Io(error.to_string())),
        }
    }

    fn note(&self, place: &Place, reason: String) {
        lock(&self.summary).problems.push(Problem {
            path: shown(place.path.as_os_str().as_encoded_bytes()),
            reason,
            lost: false,
        });
    }

    fn counted(&self, node: Node, old: Option<&Node>) -> Node {
        let mut summary = lock(&self.summary);
        summary.files += 1;
        summary.size += node.size();
        summary.new_files += u64::from(old.is_none());
        summary.changed_files += u64::from(old.is_some_and(|old| !old.looks_like(&node) || old.pieces != node.pieces));
        node
    }

    /// A node without its name. `None` if the thing is left out, which is noted unless it is the vault's own.
    fn visit(&self, place: &Place, listed_as_folder: Option<bool>, old: Option<&Node>) -> Result<Option<Node>> {
        let attempt = || -> Attempt<Option<Node>> {
            let info = place.path.symlink_metadata()?;
            if listed_as_folder.is_some_and(|listed| listed != info.is_dir()) {
                return Err(io::Error::other("it was replaced while its folder was read").into());
            }
            if !info.is_dir() {
                return Ok(Some(self.counted(self.leaf(place, &info, old)?, old)));
            }
            if !self.scope.is_own_folder(place, &info) {
                return Ok(Some(self.folder(place, &info, old.filter(|old| old.is_folder()))?));
            }
            if listed_as_folder.is_some() {
                Ok(None)
            } else {
                Err(io::Error::other("it belongs to the vault itself").into())
            }
        };
        attempt().or_else(|failure| match failure {
            Failure::Whole(error) => Err(error),
            Failure::Own(error) => {
                let vanished = error.kind() == ErrorKind::NotFound;
                self.note(place, if vanished { "it vanished".into() } else { format!("it cannot be read: {error}") });
                Ok(None)
            }
        })
    }

    /// A thing is kept even if its extended attributes cannot be read. It then has no time of change, so that the next
    /// backup looks at it again.
    fn with_attributes(&self, place: &Place, node: Node) -> Node {
        match disk::attributes(&place.path) {
            Ok(attributes) => Node { attributes, ..node },
            Err(error) => {
                self.note(place, format!("its extended attributes cannot be read: {error}"));
                Node { changed: (0, 0), ..node }
            }
        }
    }

    fn folder(&self, place: &Place, info: &Metadata, old: Option<&Node>) -> Attempt<Node> {
        self.repository.host.check_running()?;
        let children = self.scope.children(place, info)?;
        let mut earlier = self.earlier(old);
        let mut listing = Vec::new();
        for some in children.chunks(CHILDREN_AT_ONCE) {
            let olds: Vec<Option<Node>> =
                some.iter().map(|(name, is_folder)| earlier.take((name, *is_folder))).collect();
            let visit = |((name, is_folder), old): (&(Box<[u8]>, bool), Option<Node>)| {
                let node = self.visit(&place.child(info, name), Some(*is_folder), old.as_ref())?;
                Ok(node.map(|node| Node { name: name.to_vec(), ..node }))
            };
            let nodes: Vec<Option<Node>> = some.par_iter().zip(olds).map(visit).collect::<Result<_>>()?;
            nodes.iter().flatten().for_each(|node| append(&mut listing, node));
            if listing.len() as u64 > MAX_LISTING_BYTES {
                return Err(
                    io::Error::other(format!("its listing is over the limit of {MAX_LISTING_BYTES} bytes")).into()
                );
            }
        }
        Ok(self.with_attributes(place, Node { pieces: self.saver.listing(&listing)?, ..disk::describe(info) }))
    }

    /// A file may change again within one tick of its disk's clock, so times near the parent's own prove nothing.
    fn is_unchanged(&self, node: &Node, info: &Metadata, old: &Node) -> bool {
        let Plan { doubted_from, now, .. } = self.plan;
        let is_settled = node.changed < *doubted_from && !(doubted_from..=now).contains(&&node.modified);
        let is_stored = |piece: &Piece| piece.chunk.is_none_or(|id| self.repository.index.is_safe(&id));
        let size = if node.kind == Kind::File { info.len() } else { 0 };
        is_settled && is_same_file(node, size, old, old.size()) && old.pieces.iter().all(is_stored)
    }

    fn leaf(&self, place: &Place, info: &Metadata, old: Option<&Node>) -> Attempt<Node> {
        let node = disk::describe(info);
        if let Some(old) = old.filter(|old| self.is_unchanged(&node, info, old)) {
            self.repository.progress.advance(old.size());
            let Node { target, attributes, pieces, .. } = old.clone();
            return Ok(Node { target, attributes, pieces, ..node });
        }
        let node = match node.kind {
            Kind::File => self.file(place)?,
            Kind::Link => Node { target: fs::read_link(&place.path)?.into_os_string().into_encoded_bytes(), ..node },
            _ => node,
        };
        Ok(self.with_attributes(place, node))
    }

    /// Reads a file until it has stayed the same throughout. If it never does, the last reading is kept, and noted.
    fn file(&self, place: &Place) -> Attempt<Node> {
        let mut reads = 0;
        loop {
            let file = disk::open_to_read(&place.path)?;
            let before = file.metadata()?;
            if !before.is_file() {
                return Err(io::Error::other("it is no longer a regular file").into());
            }
            let node = Node { pieces: self.saver.file(&file, &before)?, ..disk::describe(&before) };
            if file
                .metadata()
                .is_ok_and(|after| is_same_file(&node, before.len(), &disk::describe(&after), after.len()))
            {
                return Ok(node);
            }
            reads += 1;
            if reads == READS {
                self.note(place, "it kept changing while it was read, so its copy may mix old and new bytes".into());
                return Ok(Node { changed: (0, 0), ..node });
            }
        }
    }
}
