//! Patterns as in a .gitignore file.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::disk::path_of;
use crate::error::{Error, Result};

pub struct Patterns(Gitignore);

impl Patterns {
    pub fn new(lines: &[String]) -> Result<Self> {
        let invalid = |error: ignore::Error| Error::Invalid(format!("A pattern is not valid: {error}"));
        let mut builder = GitignoreBuilder::new("");
        for (number, line) in lines.iter().enumerate() {
            // A match tells which file its pattern is from, but not which line, so the number poses as that file's name.
            builder.add_line(Some(format!("{number:010}").into()), line).map_err(invalid)?;
        }
        builder.build().map(Self).map_err(invalid)
    }

    /// Whether the last pattern that fits a path names it or, with `!`, excepts it. `None` if none fits.
    pub fn verdict(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        self.verdict_on_any(&[path], is_folder)
    }

    /// The same for the last pattern that fits any of the paths by which one thing is known.
    pub fn verdict_on_any(&self, paths: &[&[u8]], is_folder: bool) -> Option<bool> {
        if self.0.is_empty() {
            return None;
        }
        let found = paths.iter().filter_map(|path| self.0.matched(path_of(path), is_folder).inner().copied());
        found.max_by_key(|pattern| pattern.from()).map(|pattern| !pattern.is_whitelist())
    }
}
