//! Patterns as in a .gitignore file.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::disk::path_of;
use crate::error::{Error, Result};

pub struct Patterns(Gitignore);

impl Patterns {
    pub fn new(lines: &[String]) -> Result<Self> {
        let invalid = |error: ignore::Error| Error::Invalid(format!("A pattern is not valid: {error}"));
        let mut builder = GitignoreBuilder::new("");
        for line in lines {
            builder.add_line(None, line).map_err(invalid)?;
        }
        builder.build().map(Self).map_err(invalid)
    }

    /// Whether the last pattern that fits a path names it or, with `!`, excepts it. `None` if none fits.
    pub fn verdict(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        if self.0.is_empty() {
            return None;
        }
        let found = self.0.matched(path_of(path), is_folder);
        (!found.is_none()).then(|| found.is_ignore())
    }
}
