//! Between the spelling of a path in the pool file and the absolute path that it means, by text alone.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::user;
use crate::text::excerpt;

/// Makes `path` absolute, with no `.`, `..` or trailing slash, as the paths of a loaded pool file are. It looks at no
/// directory, so it cannot hang on a dead disk, and `link/..` means the folder that holds `link`.
pub fn tidy_path(path: &Path) -> io::Result<PathBuf> {
    std::path::absolute(path).map(|path| tidy(&path))
}

fn tidy(absolute: &Path) -> PathBuf {
    let mut path = PathBuf::new();
    for component in absolute.components() {
        match component {
            Component::ParentDir => _ = path.pop(),
            Component::CurDir => {}
            other => path.push(other),
        }
    }
    path
}

pub(super) fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}

/// What `spelling` means in a pool file in `folder`.
pub(super) fn resolve(spelling: &str, folder: &Path) -> Result<PathBuf, String> {
    let wrong = |cause: &str| Err(format!("the path \"{}\" {cause}", excerpt(spelling)));
    if spelling.is_empty() {
        return wrong("is empty");
    }
    if spelling.contains('\0') {
        return wrong("holds a NUL character");
    }
    if spelling.trim() != spelling {
        return wrong("starts or ends with a space\n  Delete it or, if it is part of the name, write \"./ name /\".");
    }
    let Some(after_tilde) = spelling.strip_prefix('~') else { return Ok(tidy(&folder.join(spelling))) };
    let (name, rest) = after_tilde.split_once('/').unwrap_or((after_tilde, ""));
    match user::home(name) {
        Some(home) => Ok(tidy(&home.join(rest.trim_start_matches('/')))),
        None => wrong("starts from an unknown home\n  Write it in full or, if ~ is part of the name, put ./ first."),
    }
}

/// The spelling that [`resolve`] takes back to the tidy `path`: relative under `folder`, so that the two can move
/// together, and else absolute. `None` if it is not UTF-8.
pub(super) fn spell(path: &Path, folder: &Path) -> Option<String> {
    let text = match path.strip_prefix(folder) {
        Ok(relative) if relative.as_os_str().is_empty() => ".",
        Ok(relative) => relative.to_str()?,
        Err(_) => path.to_str()?,
    };
    let before = if text.starts_with(|c: char| c == '~' || c.is_whitespace()) { "./" } else { "" };
    let after = if text.ends_with(char::is_whitespace) { "/" } else { "" };
    Some(format!("{before}{text}{after}"))
}
