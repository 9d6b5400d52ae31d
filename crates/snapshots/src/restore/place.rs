//! Puts one finished thing in its place.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::Restore;
use crate::disk;
use crate::error::{Error, Result};
use crate::node::{Kind, Node};
use crate::repository::lock;

/// Something other than a folder that is to be restored.
pub struct Item {
    pub node: Node,
    pub stored: Vec<u8>,
    pub path: PathBuf,
    /// Whether its folder lists this very name. If not, whatever the disk finds under it is another file.
    pub exists: bool,
    /// Whether its folder was there before, and may hand down attributes of its own.
    pub inherits: bool,
    pub number: u64,
}

pub fn io_error(error: io::Error) -> Error {
    Error::Io(match error.kind() {
        ErrorKind::AlreadyExists => "this disk does not tell its name from another in its folder".into(),
        ErrorKind::DirectoryNotEmpty => "a folder that is not empty has its name".into(),
        _ => format!("it cannot be written: {error}"),
    })
}

impl Restore<'_> {
    pub(super) fn temporary(&self, item: &Item) -> PathBuf {
        item.path.with_file_name(format!(".tallystick-{}-{}.tmp", self.plan.unique, item.number))
    }

    /// A thing whose attributes cannot all be set is still restored.
    pub(super) fn set_attributes(&self, path: &Path, node: &Node, stored: &[u8], tidy: bool) -> Result<()> {
        // The time comes first, since a file that is read-only takes none on some systems.
        match disk::set_time(path, node).and(disk::set_attributes(path, node, tidy)) {
            Ok(()) => Ok(()),
            Err(error) => {
                self.note(stored, Error::Io(format!("it is restored, but not all of its attributes are: {error}")))
            }
        }
    }

    /// Ends an item whose temporary file has been `made`, or has failed to be. Says whether it is in place.
    pub(super) fn conclude(&self, item: &Item, made: Result<()>, has_attributes: bool) -> Result<bool> {
        let temporary = self.temporary(item);
        let placed = made.and_then(|()| {
            if !has_attributes {
                self.set_attributes(&temporary, &item.node, &item.stored, item.inherits)?;
            }
            if !item.exists {
                return disk::rename_new(&temporary, &item.path).map_err(io_error);
            }
            if item.path.symlink_metadata().is_ok_and(|info| info.is_dir()) {
                fs::remove_dir(&item.path).map_err(io_error)?;
                // The name is free for a moment, and another thread may have one that the disk takes for the same.
                return disk::rename_new(&temporary, &item.path).map_err(io_error);
            }
            disk::rename_over(&temporary, &item.path).map_err(io_error)
        });
        if let Err(error) = placed {
            let _ = fs::remove_file(&temporary);
            return self.note(&item.stored, error).map(|()| false);
        }
        let mut summary = lock(&self.summary);
        summary.files += 1;
        summary.size += item.node.size();
        Ok(true)
    }

    pub(super) fn keep(&self, node: &Node) {
        lock(&self.summary).kept += 1;
        self.repository.progress.advance(node.size());
    }

    fn has_bytes(&self, item: &Item, info: &Metadata) -> io::Result<bool> {
        if info.len() != item.node.size() {
            return Ok(false);
        }
        let file = disk::open_to_read(&item.path)?;
        let mut bytes = Vec::new();
        for piece in &item.node.pieces {
            let mut rest = (&file).take(piece.size);
            while rest.limit() > 0 {
                bytes.clear();
                (&mut rest).take(crate::table::MAX_FRAME_BYTES as u64).read_to_end(&mut bytes)?;
                let is_right = piece
                    .chunk
                    .map_or_else(|| bytes.iter().all(|&byte| byte == 0), |id| self.repository.chunker.id(&bytes) == id);
                if bytes.is_empty() || !is_right || self.repository.host.check_running().is_err() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether what is there can stay, perhaps with its attributes put right. Those of a file with other names are left
    /// alone, since one of them may lie outside the target.
    pub(super) fn can_stay(&self, item: &Item) -> Result<bool> {
        let Ok(info) = item.path.symlink_metadata() else { return Ok(false) };
        let target =
            fs::read_link(&item.path).map(|target| target.into_os_string().into_encoded_bytes()).unwrap_or_default();
        let attributes = disk::attributes(&item.path).unwrap_or_default();
        let found = disk::as_restorable(Node { target, attributes, ..disk::describe(&info) });
        let node = &item.node;
        let is_alike = found.looks_like(node) && found.modified == node.modified;
        let may_stay = (found.kind, &found.target, found.device) == (node.kind, &node.target, node.device)
            && (!disk::has_other_names(&item.path, &info) || (is_alike && node.shared_on.is_some()))
            && (node.kind != Kind::File || self.has_bytes(item, &info).unwrap_or(false));
        if may_stay && !is_alike {
            self.set_attributes(&item.path, node, &item.stored, true)?;
        }
        if may_stay {
            self.keep(node);
        }
        Ok(may_stay)
    }

    /// Makes an item another name of a file that is in place.
    pub(super) fn link(&self, item: &Item, first: &Path) -> Result<()> {
        let identity = |path: &Path| disk::identity(&path.symlink_metadata().ok()?);
        if item.exists && identity(first).is_some() && identity(first) == identity(&item.path) {
            self.keep(&item.node);
            return Ok(());
        }
        let temporary = self.temporary(item);
        // Some disks have no hard links.
        let copy =
            |error| if item.node.kind == Kind::File { fs::copy(first, &temporary).map(|_| false) } else { Err(error) };
        let linked = fs::hard_link(first, &temporary).map(|()| true).or_else(copy).map_err(io_error);
        self.repository.progress.advance(item.node.size());
        if self.conclude(item, linked.clone().map(drop), linked == Ok(true))? && linked == Ok(false) {
            self.note(&item.stored, Error::Io("it is restored as a copy, since the disk refused a hard link".into()))?;
        }
        Ok(())
    }
}
